"""The options of a run. This module imports nothing, as the command reads `spelling` before NumPy may be loaded."""
