"""One photograph, from a query to a `Segmentation`. `prepared.py` is the way in."""
