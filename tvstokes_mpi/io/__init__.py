"""A block in, a block out: image files, outputs and checkpoints."""
