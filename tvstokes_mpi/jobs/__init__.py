"""Runs over all planes of a file or an array, and what surrounds them."""
