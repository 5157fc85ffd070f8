"""FLUX, read by ConceptAttention (Helbling et al., 2025)."""
