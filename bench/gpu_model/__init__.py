"""What `refine` would cost on a GPU, counted from its machine code without one."""
