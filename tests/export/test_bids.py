import json
import os
import shutil
import subprocess
import sysconfig
from datetime import timedelta
from pathlib import Path

import mne_bids
import numpy as np
import pytest

from biosoc_host.export import bids_dataset
from tests.export.recordings import eventful, simple
from tests.storage.streams import SCALE, START, counts

SUBJECT = {"id": "S01", "name": "Jane Doe", "sex": "F", "birthdate": "1990-12-31"}


@pytest.fixture
def add(cli):
    """Adds a.h5, a short EEG of subject S01, to the dataset `set`."""
    metadata = {"subject": SUBJECT, "bad_channels": "Cz", "reference": "A1", "mains": 50}
    simple("a.h5", ["FP1", "Cz", "O2", "neck"], events=[(250, "go"), (250, 'a\t"b"')], metadata=metadata)
    return lambda *flags, **more: cli("bids", "a.h5", "set", "--task", "eyes closed", *flags, **more)


def files():
    return {path: path.read_bytes() for path in Path("set").rglob("*") if path.is_file()}


def read_back(subject, task, session=None):
    path = mne_bids.BIDSPath(subject, session, task, run="01", datatype="eeg", root="set")
    return mne_bids.read_raw_bids(path), json.loads(path.fpath.with_suffix(".json").read_bytes())


@pytest.mark.filterwarnings("ignore:(?s).*(DigMontage is only a subset|without locations|missing from)")
def test_mne_bids_reads_back_the_samples_and_all_that_describes_them(add):
    assert "sub-S01_task-eyesclosed_run-01_eeg.bdf: 4 channels" in add().stdout
    raw, sidecar = read_back("S01", "eyesclosed")
    assert np.array_equal(np.rint(raw.get_data().T / SCALE), counts(0, 1000, 4))
    assert (raw.info["bads"], raw.info["line_freq"]) == (["Cz"], 50)
    assert raw.info["meas_date"] == START - timedelta(milliseconds=3)
    assert list(raw.annotations.onset) == [0.5, 0.5]
    assert "go" in raw.annotations.description
    front, top, back, unknown = (channel["loc"][:3] for channel in raw.info["chs"])
    assert front[1] > top[1] > back[1]
    assert np.isnan(unknown).all()
    assert (sidecar["TaskName"], sidecar["EEGReference"], sidecar["Manufacturer"]) == (
        "eyes closed",
        "A1",
        "n/a",
    )
    assert "emulator" in sidecar["ManufacturersModelName"]
    assert sidecar["HardwareFilters"]["sinc3"] == {"Type": "lowpass", "Cutoffs (Hz)": [131]}
    assert Path("set/participants.tsv").read_text().splitlines()[1].startswith("sub-S01\t35\tF\t")
    assert not any(b"Doe" in content or b"DEC-1990" in content for content in files().values())


def test_kinds_and_bad_intervals_arrive_and_a_session_comes_from_a_flag(cli):
    eventful("a.h5")
    cli(
        "bids",
        "a.h5",
        "set",
        "--task",
        "rest",
        "--subject",
        "sub-02",
        "--session",
        "day 1",
        "--channels",
        "A,C",
    )
    raw, sidecar = read_back("02", "rest", "day1")
    assert raw.get_channel_types() == ["ecg", "emg"]
    assert (sidecar["EEGChannelCount"], sidecar["ECGChannelCount"]) == (0, 1)
    assert {"BAD_clipped", "BAD_gap overflow", "BAD_gain_change"} < set(raw.annotations.description)
    (events,) = Path("set").rglob("*_events.tsv")
    named = {
        row["trial_type"]: row["channel"]
        for row in bids_dataset.read_table(events)
        if row["channel"] != "n/a"
    }
    assert named == {"BAD_gap chip absent": "C", "BAD_gain_change": "A"}


def test_what_is_there_stays_byte_for_byte_and_tables_only_grow(add):
    add("--channels", "Cz")
    table = "\ufeffparticipant_id\tgroup\tsex\r\nsub-S01\tcontrôle\tF".encode()
    Path("set/participants.tsv").write_bytes(table)
    before = files()
    assert "run-02" in add("--start", "1s").stdout
    add("--subject", "02", "--subject", "sex=M")
    after = files()
    assert all(after[path].startswith(content) for path, content in before.items())
    grown = {path.name.split("_")[-1] for path in before if after[path] != before[path]}
    assert grown == {"participants.tsv", "scans.tsv", "electrodes.tsv"}
    assert after[Path("set/participants.tsv")] == table + b"\r\nsub-02\tn/a\tM\r\n"


def test_a_refusal_or_a_failure_leaves_the_dataset_as_it_was(add, monkeypatch):
    add()
    before = files()
    for flags, message in [
        ((), "already in set"),
        (("--run", 1), "already has run 1"),
        (("--subject", "../x"), "letters and digits"),
        (("--subject", "s01"), "only in case"),
        (("--session", "?"), "session cannot be"),
        (("--run", 2, "--subject", "sex=M"), "another sex"),
    ]:
        assert message in add(*flags, status=2).stderr

    def disk_full(additions):
        raise OSError(28, "")

    monkeypatch.setattr(bids_dataset, "_append", disk_full)
    assert "disk is full" in add("--run", 2, status=1).stderr
    assert files() == before


@pytest.mark.slow
def test_the_validator_finds_no_error_in_a_dataset_of_two_subjects(add, cli, tmp_path):
    add()
    add("--start", "1s", "--montage", "average")
    eventful("b.h5")
    cli("bids", "b.h5", "set", "--task", "rest", "--subject", "02", "--subject", "age=34")
    cli("record", "c.h5", "-d", "emu:pace=free", "--duration", "2s")
    cli("bids", "c.h5", "set", "--task", "ecg", "--subject", "02")
    result = subprocess.run(
        [shutil.which("bids-validator-deno", path=sysconfig.get_path("scripts")), "set", "--json"],
        capture_output=True,
        env=os.environ | {"DENO_DIR": str(tmp_path / "deno"), "DENO_NO_UPDATE_CHECK": "1"},
    )
    report = json.loads(result.stdout)
    assert sorted(report["summary"]["subjects"]) == ["02", "S01"]
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_table_from_a_spreadsheet_is_continued_in_its_own_form(tmp_path, end):
    (tmp_path / "p.tsv").write_bytes(f"sex\tparticipant_id {end}F\tsub-1 {end}".encode())
    rows = [{"participant_id": f"sub-{n}", "sex": "F", "age": "3"} for n in (1, 2)]
    assert bids_dataset._new_lines(tmp_path / "p.tsv", rows) == f"F\tsub-2{end}".encode()
