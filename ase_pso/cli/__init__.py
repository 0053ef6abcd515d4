"""The command-line interface: its arguments, progress bars and messages."""
