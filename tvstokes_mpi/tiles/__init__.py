"""What a tiled run adds to the pipelines: one set of parameters for all tiles, one tile's way, and the seams."""
