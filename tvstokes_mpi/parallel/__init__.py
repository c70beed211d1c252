"""Geometry, halos, reductions and failure handling: the only package that imports mpi4py."""
