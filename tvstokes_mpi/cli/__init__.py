"""The `tvstokes` command: arguments, messages and exit status."""
