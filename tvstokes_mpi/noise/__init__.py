"""Noise models: each with its estimate, its transform and its spectrum. No MPI, no files."""
