"""Takes the picture of the live page: python -m tools.screenshot RECORD [OUT.png]

RECORD is the header of a twelve-lead ECG in WFDB format. The manual shows s0010_re of the PTB Diagnostic ECG Database.
"""

import argparse
import contextlib
import io
import tempfile
from pathlib import Path

import edfio
import numpy as np
import wfdb
from PIL import Image

import biosoc_host
from tools.daemons import run_chromium, run_daemon, until

PICTURE = Path(__file__).parents[1] / "docs" / "images/live-page.png"
_CONFIGURATION = Path(biosoc_host.__file__).parent / "driver" / "examples" / "ecg.toml"
_COLOURS = 128
"""A palette makes the file a third of the size."""


def write_electrodes(record: Path, path: Path) -> None:
    """RA, LA, LL and V1 to V6, against Wilson's central terminal, from the leads of `record`."""
    stored = wfdb.rdrecord(str(record.with_suffix("")))
    leads = stored.p_signal[: stored.sig_len // stored.fs * stored.fs].T
    limbs = np.array([0 * leads[0], leads[0], leads[1]])
    electrodes = [*(limbs - limbs.mean(axis=0)), *leads[6:12]]
    edfio.Edf([edfio.EdfSignal(each, stored.fs, physical_dimension="mV") for each in electrodes]).write(path)


def take(record: Path, out: Path) -> None:
    with tempfile.TemporaryDirectory() as home, contextlib.chdir(home):  # The page shows the file's path.
        write_electrodes(record, signal := Path(f"{record.stem}.edf"))
        with (
            run_daemon(Path(home), "--device", f"emu:signal={signal}", "--config", _CONFIGURATION) as daemon,
            run_chromium() as browser,
        ):
            client = daemon.client
            daemon.wait_for("streaming")
            page = browser.new_page(viewport={"width": 1440, "height": 800})
            page.goto(client.url)
            page.locator("#live [name=montage]").select_option("12-lead")
            client.start("S01_rest", metadata={"subject": "S01", "task": "rest"})
            until(lambda: client.status()["recording"]["seconds"] > 8)
            client.mark("rest")
            page.locator("#live [name=fit]").click()
            until(lambda: client.status()["recording"]["seconds"] > 11)
            picture = Image.open(io.BytesIO(page.screenshot()))
    picture.quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(out, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", type=lambda text: Path(text).absolute())
    parser.add_argument("out", nargs="?", type=Path, default=PICTURE)
    take(**vars(parser.parse_args()))
