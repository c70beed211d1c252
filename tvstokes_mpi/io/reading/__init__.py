"""The input: opening it, and making sure that it is one and the same throughout a run."""
