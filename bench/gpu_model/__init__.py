"""What `refine` would cost on a GPU, counted by running its compiled code in the emulator."""
