"""Takes the picture of the live page: python -m tools.screenshot [OUT.png] [--device ADDRESS]"""

import argparse
import io
import tempfile
from pathlib import Path

from PIL import Image  # it comes with matplotlib

from tools.daemons import run_chromium, run_daemon, until

PICTURE = Path(__file__).parents[1] / "docs" / "images/live-page.png"
_COLOURS = 128
"""A palette makes the file a third of the size."""


def take(out: Path, device: str, preset: str) -> None:
    with (
        tempfile.TemporaryDirectory() as home,
        run_daemon(Path(home), "--device", device, "--preset", preset) as daemon,
        run_chromium() as browser,
    ):
        client = daemon.client
        daemon.wait_for("streaming")
        page = browser.new_page(viewport={"width": 1280, "height": 680})
        page.goto(client.url)
        client.start("subject-01_rest")
        until(lambda: client.status()["recording"]["seconds"] > 4)
        client.mark("deep breath")
        until(lambda: client.status()["recording"]["seconds"] > 6)
        picture = Image.open(io.BytesIO(page.screenshot()))
    picture.quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(out, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", nargs="?", type=Path, default=PICTURE)
    parser.add_argument("--device", default="emu")
    parser.add_argument("--preset", default="ecg")
    take(**vars(parser.parse_args()))
