"""The public `Recording`, and the views of it."""
