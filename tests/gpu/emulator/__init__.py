"""Runs compiled GPU code, as PTX, lane by lane on CPU tensors. See docs/internals/emulator.md."""
