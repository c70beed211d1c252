"""The mathematics, on whole arrays: no MPI and no files."""
