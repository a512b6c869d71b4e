"""Stored recordings: their list, their pictures and their downloads."""

import io
import os
import subprocess
import sys
import zipfile
from dataclasses import replace
from datetime import UTC, datetime
from fractions import Fraction
from types import SimpleNamespace
from urllib.parse import quote, urlsplit

import numpy as np
import pytest

from biosoc_host.client import limits, wire
from biosoc_host.daemon.http.server import serve_viewer
from biosoc_host.daemon.review import downloads
from biosoc_host.daemon.review.library import Library
from biosoc_host.model import Block, Channel, Event, Setup
from biosoc_host.storage.split import Split
from biosoc_host.storage.writer import RecordingWriter
from firmware_protocol.blocks import MISSING, Gap
from firmware_protocol.profile import default_profile
from tests.daemon.talking import ask

ROWS, SPIKE, GAP, CLIP = 700_000, 123_457, 400_001, 650_003
CHANNELS = (Channel("F7", 0, 0, "eeg", 1e-8), Channel("F8", 1, 0, "eeg", 1e-8))
SETUP = Setup(Fraction(1000), CHANNELS, default_profile(), {}, "emu", True, metadata={"subject": "Zoë"})
START = datetime(2026, 3, 1, 22, tzinfo=UTC)
NO_TOKEN = {"Authorization": None}


def block_of(samples, gaps=(), events=()):
    dac = np.where(samples == MISSING, 0xFFFF, 2048).astype(np.uint16)
    return Block(0, samples, dac, gaps, SETUP, events)


@pytest.fixture(scope="module")
def viewer(tmp_path_factory):
    """Its folder has one recording in two parts, with a spike, a gap and a clipped sample of one row each."""
    folder = tmp_path_factory.mktemp("review").resolve() / "recordings"
    folder.mkdir()
    samples = np.zeros((ROWS, 2), np.int32)
    samples[SPIKE, 0], samples[GAP, 1], samples[CLIP, 1] = 50_000, MISSING, 2**19 - 1
    events = (Event(5, "<b>", "marker"), *(Event(row, "tone", "trigger") for row in range(0, ROWS, 100)))
    with RecordingWriter(folder / "nüit.h5", SETUP, START, split=Split(seconds=500)) as writer:
        writer.write(block_of(samples, (Gap(GAP, 1, 1, "overflow"),), events))
    with RecordingWriter(folder.parent / "outside.h5", SETUP, START) as writer:
        writer.write(block_of(samples[:1000]))
    (folder / "foreign.h5").write_text("not a recording", encoding="utf-8")
    with serve_viewer(Library(folder), 0) as server:
        yield SimpleNamespace(port=server.port, token=server.token, folder=folder)


def picture(viewer, first, end, **choices):
    request = {"file": "nüit.h5", "first": first, "end": end, "bins": 1000, "page": 0, "count": 10}
    answer = ask(
        viewer, "POST", "/page/picture", request | {"highpass": 0, "lowpass": 0, "mains": 0} | choices
    )
    header, data = wire.unpack(answer.body)
    return header, np.frombuffer(data, "<f4").reshape(len(header["edges"]) - 1, len(header["lanes"]), 3)


def test_the_list_has_subject_length_and_health_and_names_what_it_cannot_read(viewer):
    files = {file["file"]: file for file in ask(viewer, "GET", "/api/v1/files").json["files"]}
    assert (set(files), files["foreign.h5"]["state"]) == ({"nüit.h5", "foreign.h5"}, "unreadable")
    expected = {"subject": "Zoë", "seconds": 700, "parts": 2, "gaps": 1, "lost_rows": 1, "state": "complete"}
    assert expected.items() <= files["nüit.h5"].items()
    assert "clipped" in files["nüit.h5"]["flags"]["F8"]
    opened = ask(viewer, "POST", "/page/open", {"file": "nüit.h5"}).json
    assert {event["source"] for event in opened["events"]} == {"marker", "trigger", "gap"}
    assert opened["start"] == START.timestamp()


@pytest.mark.parametrize("reach", [10, 700, 40_000, 200_000, ROWS])
def test_one_row_of_spike_gap_or_clipping_shows_at_every_zoom(viewer, reach):
    def around(row, **choices):
        header, bins = picture(viewer, max(row - reach, 0), row + reach, **choices)
        return bins, np.searchsorted(header["edges"], row, "right") - 1

    bins, at = around(SPIKE)
    assert (np.flatnonzero(bins[:, 0, 1]).tolist(), bins[at, 0, 1]) == ([at], pytest.approx(500))
    for row, mark in ((GAP, 1), (CLIP, 2)):
        bins, at = around(row)
        assert np.argwhere(bins[..., 2].astype(int) & mark).tolist() == [[at, 1]]


def test_a_montage_holds_until_the_view_is_too_wide_and_then_the_page_is_told(viewer):
    _, bins = picture(viewer, SPIKE, SPIKE + 20, montage="F8-F7")
    assert bins[:2, 0].tolist() == [[-500, -500, 0], [0, 0, 0]]
    assert picture(viewer, CLIP - 1, CLIP + 2, montage="F7-F8")[1][:, 0, 2].tolist() == [0, 2, 0]
    header, _ = picture(viewer, 0, ROWS, montage="F8-F7")
    assert ([lane["label"] for lane in header["lanes"]], "zoom in" in header["notes"][0]) == (
        ["F7", "F8"],
        True,
    )
    assert ("<b>" in [event["label"] for event in header["events"]], len(header["events"])) == (True, 1001)
    assert picture(viewer, ROWS + 5, ROWS + 9)[1].size == 0


def test_only_recordings_in_the_folder_are_reached_and_only_with_the_token(viewer):
    outside = viewer.folder.parent / "outside.h5"
    names = ["../outside.h5", str(outside), "..\\outside.h5", "absent.h5", "a\0.h5", "x" * 300 + ".h5", "."]
    if sys.platform != "win32":
        (viewer.folder / "link.h5").symlink_to(outside)
        names.append("link.h5")
    for name in [*names, "foreign.h5"]:
        assert ask(viewer, "GET", f"/api/v1/files/{quote(name, safe='')}").status in (400, 404, 507), name
        assert ask(viewer, "POST", "/page/open", {"file": name}).status in (400, 507), name
    for method, path in [
        ("GET", "/api/v1/files"),
        ("GET", "/api/v1/files/n%C3%BCit.h5"),
        ("GET", "/ticket/guess"),
    ]:
        assert ask(viewer, method, path, headers=NO_TOKEN).status == 401
    for route in ("open", "picture", "download"):
        assert ask(viewer, "POST", f"/page/{route}", {"file": "nüit.h5"}, NO_TOKEN).status == 401


def test_a_download_has_every_part_and_its_link_works_once(viewer):
    for _ in range(limits.DOWNLOADS + 1):
        url = ask(viewer, "POST", "/page/download", {"file": "nüit.h5", "format": "h5"}).json["url"]
        answer = ask(viewer, "GET", url, headers=NO_TOKEN)
    assert answer.headers["Content-Disposition"].endswith("n%C3%BCit.zip")
    with zipfile.ZipFile(io.BytesIO(answer.body)) as archive:
        stored = {name: archive.read(name) for name in archive.namelist()}
    assert stored == {path.name: path.read_bytes() for path in viewer.folder.glob("nüit*")}
    assert ask(viewer, "GET", url, headers=NO_TOKEN).status == 401


def test_a_bdf_that_could_fill_the_disk_is_refused(viewer, monkeypatch):
    monkeypatch.setattr(downloads.shutil, "disk_usage", lambda _: SimpleNamespace(free=8_000_000))
    answer = ask(viewer, "GET", "/api/v1/files/n%C3%BCit.h5?format=bdf")
    assert (answer.status, "4.2 MB" in answer.json["error"]) == (507, True)


def test_biosoc_view_shows_one_unfinished_file_and_no_other(tmp_path, cli):
    (tmp_path / "other.h5").write_text("mine", encoding="utf-8")
    assert "other.h5" in cli("view", "other.h5", "--no-open", status=2).stderr
    command = [sys.executable, "-m", "biosoc_host", "view", os.fspath(tmp_path / "run.h5"), "--no-open"]
    with RecordingWriter(tmp_path / "run.h5", replace(SETUP, metadata={}), START) as writer:
        writer.write(block_of(np.zeros((3000, 2), np.int32)))
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                link = urlsplit(process.stdout.readline().strip())
                viewer = SimpleNamespace(port=link.port, token=link.fragment.removeprefix("token="))
                (file,) = ask(viewer, "GET", "/api/v1/files").json["files"]
                assert (file["file"], file["state"]) == ("run.h5", "recording")
                assert b'data-mode="viewer"' in ask(viewer, "GET", "/").body
                assert ask(viewer, "GET", "/api/v1/files/run.h5").status == 409
                assert ask(viewer, "GET", "/api/v1/files/other.h5").status == 400
                assert ask(viewer, "GET", "/api/v1/status").status == 404
            finally:
                process.terminate()
