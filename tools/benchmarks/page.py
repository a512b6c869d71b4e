"""The page in a real browser: any view of a day, and the pictures a second of 160 live channels."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from biosoc_host.daemon.http.server import serve_viewer
from biosoc_host.daemon.review.library import Library
from biosoc_host.storage.reader import StoredRecording
from tools.benchmarks.measuring import Result
from tools.benchmarks.storage import RATE, record_day
from tools.daemons import run_chromium, run_daemon

if TYPE_CHECKING:
    from playwright.sync_api import Page

_ZOOMS = 22
"""Halvings from a day down to single samples."""
_LONGEST_LIVE_RUN = 20.0

# From the key to the frame after the new bins are drawn, and the highest pixel of the one trace.
_TIMED_KEY = """async (key) => {
    const plot = document.querySelector("#stored .plot");
    const started = performance.now();
    const drawn = new Promise((done) => plot.addEventListener("drawn", ({ detail }) => detail.current && done()));
    plot.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
    await drawn;
    await new Promise(requestAnimationFrame);
    const milliseconds = performance.now() - started;
    const canvas = plot.querySelector(".traces");
    const lane = (canvas.height - 40) / 10;
    const { data } = canvas.getContext("2d").getImageData(0, 18 + 3.1 * lane, canvas.width, 2);
    return [milliseconds, data.some((value) => value > 0)];
}"""
_COUNT_PICTURES = """async (seconds) => {
    const ends = new Set();
    document.querySelector("#live .plot").addEventListener("drawn", ({ detail }) => ends.add(detail.end));
    await new Promise((done) => setTimeout(done, seconds * 1000));
    return ends.size / seconds;
}"""


def measure(seconds: float) -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as name, run_chromium() as browser:
        home = Path(name)
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.set_default_timeout(120_000)
        yield from views_of_a_day(page, home / "day.h5", record_day(home / "day.h5"))
        yield live_overview(page, home, min(seconds, _LONGEST_LIVE_RUN))


def views_of_a_day(page: "Page", path: Path, spike: float) -> Iterator[Result]:
    """Zooms in on the one-row spike of the fourth channel, which is `spike` seconds into the recording."""
    with serve_viewer(Library(path.parent, path.name), 0) as server:
        page.goto(server.url)
        page.wait_for_selector("#stored .lanes button")
        page.locator("#stored [name=scale]").select_option("5000")
        page.get_by_label("Time of day").fill(_later(path, spike))
        page.keyboard.press("Enter")
        for band, words in (("0", "as recorded"), ("0.5", "with a high-pass")):
            page.locator("#stored [name=highpass]").select_option(band)
            page.wait_for_timeout(3000)  # the first filter imports SciPy
            views = [page.evaluate(_TIMED_KEY, key) for key in ["Home", *"[" * _ZOOMS]]
            slowest, shown = max(time for time, _ in views), sum(shows for _, shows in views)
            yield Result(
                f"viewer: 24 h of ten channels at {RATE} Hz {words}, the slowest of {len(views)} zooms",
                f"{slowest:.0f} ms from key to picture; a spike of one row shows in {shown}",
                "300 ms, and in all",
                slowest <= 300 and shown == len(views),
            )


def live_overview(page: "Page", home: Path, seconds: float) -> Result:
    """Counts only the pictures that have new rows."""
    with run_daemon(home, "-d", "emu:chips=16,signal=eeg", "--preset", "eeg") as daemon:
        page.goto(daemon.client.url)
        page.locator("#live [name=count]").select_option(label="overview")
        page.locator("#live [name=highpass]").select_option("0.5")
        page.wait_for_selector("#live .lanes button:nth-child(160)", state="attached")
        page.wait_for_timeout(5000)  # until the window is full
        rate = page.evaluate(_COUNT_PICTURES, seconds)
    return Result(
        "live page: 160 channels at 500 Hz, filtered", f"{rate:.1f} pictures a second", "20", rate >= 20
    )


def _later(path: Path, seconds: float) -> str:
    with StoredRecording.open(path) as recording:
        return recording.local_time(seconds * RATE).strftime("%Y-%m-%d %H:%M:%S.%f")
