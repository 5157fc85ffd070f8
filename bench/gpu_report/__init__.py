"""`make gpu-report`: builds for this GPU, proves it right and times it. See docs/guides/gpu.md."""
