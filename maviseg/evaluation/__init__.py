"""Evaluation on the paper's six benchmarks, behind `maviseg evaluate`."""
