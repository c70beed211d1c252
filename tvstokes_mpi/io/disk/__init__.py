"""Putting bytes on a disk and checking that they are there, whatever the format."""
