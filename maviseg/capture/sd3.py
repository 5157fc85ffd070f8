"""For code that drives SD3 itself."""

from maviseg.models.sd3 import text_attention

__all__ = ["text_attention"]
