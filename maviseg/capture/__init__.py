"""Scores and features as users keep them, or take them from a FLUX or SD3 of their own."""

from maviseg.capture import flux, sd3
from maviseg.capture.capture import Capture

__all__ = ["Capture", "flux", "sd3"]
