"""Takes the picture of the live page: python -m tools.screenshot [OUT.png] [--device ADDRESS] [--config FILE]"""

import argparse
import io
import tempfile
from pathlib import Path

from PIL import Image  # it comes with matplotlib

import biosoc_host
from tools.daemons import run_chromium, run_daemon, until

PICTURE = Path(__file__).parents[1] / "docs" / "images/live-page.png"
_COLOURS = 128
"""A palette makes the file a third of the size."""


def take(out: Path, device: str, config: Path | None, montage: str) -> None:
    """Without a `config`, it takes the example of a nine-electrode ECG."""
    settings = config or Path(biosoc_host.__file__).parent / "driver" / "examples" / "ecg.toml"
    with (
        tempfile.TemporaryDirectory() as home,
        run_daemon(Path(home), "--device", device, "--config", settings) as daemon,
        run_chromium() as browser,
    ):
        client = daemon.client
        daemon.wait_for("streaming")
        page = browser.new_page(viewport={"width": 1440, "height": 800})
        page.goto(client.url)
        page.locator("#live [name=montage]").select_option(montage)
        client.start("S01_rest", metadata={"subject": "S01", "task": "rest"})
        until(lambda: client.status()["recording"]["seconds"] > 8)
        client.mark("deep breath")
        page.locator("#live [name=fit]").click()
        until(lambda: client.status()["recording"]["seconds"] > 11)
        picture = Image.open(io.BytesIO(page.screenshot()))
    picture.quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(out, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", nargs="?", type=Path, default=PICTURE)
    parser.add_argument("--device", default="emu")
    parser.add_argument("--config", type=Path)
    parser.add_argument("--montage", default="12-lead")
    take(**vars(parser.parse_args()))
