"""An image as every format presents it: its axes, its planes, and what its file says about it."""
