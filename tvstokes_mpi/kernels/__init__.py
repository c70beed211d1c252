"""Compiled loops over the planes of a `Workspace`, each with a NumPy twin in `twins.py`.

A kernel takes the edges of its planes for the edges of the image. On a rank's frame the halo
absorbs that error, one pixel per iteration. Kernels read and write whole vectors, and so reach
into the margins that the workspace leaves around a plane: never hand them any other array.
"""
