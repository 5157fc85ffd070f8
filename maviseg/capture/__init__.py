"""Per-token scores and features, read from a frozen model. See docs/reference/models.md."""

from maviseg.capture import flux, sd3
from maviseg.capture.capture import Capture

__all__ = ["Capture", "flux", "sd3"]
