"""A person's review of masks: their changes, the folder that keeps them, and carrying them on."""
