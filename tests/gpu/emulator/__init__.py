"""Runs compiled GPU code, as PTX, lane by lane on CPU tensors. docs/emulator.md describes it."""
