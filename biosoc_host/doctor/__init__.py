"""Finds what keeps a device from working."""
