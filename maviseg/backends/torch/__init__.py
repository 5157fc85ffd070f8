"""backend="torch": plain PyTorch, for any device."""
