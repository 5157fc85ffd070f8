"""Building prototype banks from photographs, by words or by their masks."""

from maviseg.harvesting.pools import harvest
from maviseg.harvesting.tokens import FRACTION, POOL_SIZE, TEMPERATURE

__all__ = ["FRACTION", "POOL_SIZE", "TEMPERATURE", "harvest"]
