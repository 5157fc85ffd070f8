"""Masks as people have them: finding them, pairing them with photographs, and reading them."""
