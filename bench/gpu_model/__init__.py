"""The work that `refine` gives a GPU, counted by running its compiled code in the emulator."""
