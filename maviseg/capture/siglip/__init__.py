"""SigLIP and SigLIP 2: dense word scores from a model that was trained on whole pictures."""

from maviseg.capture.siglip.capturer import PIXEL_STATISTICS, SiglipCapturer
from maviseg.capture.siglip.text import TextTower

__all__ = ["PIXEL_STATISTICS", "SiglipCapturer", "TextTower"]
