"""Captures: per-token scores and features read from a frozen model. See docs/captures.md."""

from maviseg.capture import flux, sd3
from maviseg.capture.capture import Capture

__all__ = ["Capture", "flux", "sd3"]
