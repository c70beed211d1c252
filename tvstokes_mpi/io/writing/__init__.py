"""The output: the hidden files in which it is made, their checks, and giving it its name."""
