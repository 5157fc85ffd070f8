"""The `maviseg` command. A command's flags are in flags.py, and its `run` in a file of its name."""
