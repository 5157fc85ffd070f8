"""Building prototype banks from unlabelled photographs."""

from maviseg.harvesting.tokens import FRACTION, POOL_SIZE, TEMPERATURE, harvest

__all__ = ["FRACTION", "POOL_SIZE", "TEMPERATURE", "harvest"]
