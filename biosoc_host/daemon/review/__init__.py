"""Stored recordings, as the page lists, draws and downloads them."""
