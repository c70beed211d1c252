"""Taking up a run that was stopped: which job it was, what it has finished, and where its solver stood."""
