"""One brick of a volume from input to result, on one rank. Start at `pipeline.py`."""
