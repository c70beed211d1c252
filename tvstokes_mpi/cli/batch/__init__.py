"""`tvstokes batch`: many files in one process or one MPI job, each into a file of its own."""
