"""SigLIP and SigLIP 2: dense word scores from a model that was trained on whole pictures."""
