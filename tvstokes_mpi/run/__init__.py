"""A run over all pieces of a file or an array, whole or in tiles, and what surrounds it."""
