"""From a loaded block and its settings to the denoised block. Start at `planes.py`."""
