"""The stages that differ in three dimensions, for one brick on one rank. Start at `bricks.py`."""
