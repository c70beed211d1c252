"""The inverse Laplacian with Neumann boundaries on a distributed grid, and the projection built on it."""
