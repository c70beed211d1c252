"""From a sample of a piece to its noise, parameters and refinement. Start at `settings.py`."""
