"""Building prototype banks from photographs, by words or by their masks."""
