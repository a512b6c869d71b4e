"""Sphinx's settings. `python -m tools.site` builds the site."""

import runpy
from pathlib import Path

project = "biosoc"
release = runpy.run_path(str(Path(__file__).parents[1] / "biosoc_host" / "version.py"))["__version__"]
extensions = ["myst_parser"]
myst_heading_anchors = 4
smartquotes = False  # It would turn the two hyphens of a flag into a dash.
html_theme = "furo"
html_title = f"biosoc {release}"
html_show_copyright = False
html_copy_source = False
