"""The method itself, on arrays. It knows nothing of models. `refinement.py` is the way in."""
