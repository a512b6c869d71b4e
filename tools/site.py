"""Builds the manual into build/site: `python -m tools.site`. Any warning or broken link makes it fail."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]

if __name__ == "__main__":
    strictly = ["--fail-on-warning", "--nitpicky", "--fresh-env", "--quiet"]
    folders = ["--doctree-dir", ROOT / "build" / "doctrees", ROOT / "docs", ROOT / "build" / "site"]
    sys.exit(subprocess.run([sys.executable, "-m", "sphinx", *strictly, *map(str, folders)]).returncode)
