"""FLUX, read by ConceptAttention (Helbling et al., 2025)."""

from maviseg.capture.flux.capturer import SIGMAS as SIGMAS
from maviseg.capture.flux.forward_pass import concept_attention
from maviseg.capture.flux.forward_pass import pack as pack
from maviseg.capture.flux.recording import record

__all__ = ["concept_attention", "record"]
