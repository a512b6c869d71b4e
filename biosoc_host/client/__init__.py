"""A program's way to a daemon."""
