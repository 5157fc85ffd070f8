"""The frozen models. Each turns a photograph into arrays, and knows nothing of queries."""
