"""What a process asks of its machine: memory, signals, threads and temporary files."""
