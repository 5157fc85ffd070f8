"""One photograph, from a query to a `Segmentation`. `view.py` is the way in."""
