"""One plane, or three colours, from input to result. Start at `pipeline.py`."""
