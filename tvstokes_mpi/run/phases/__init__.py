"""The phases of a run from file to file, which `run/files.py` shows in order. All that is here is collective."""
