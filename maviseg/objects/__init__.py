"""The read-out that gives each object apart: a detector proposes, SAM outlines, scores judge."""
