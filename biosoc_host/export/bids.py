"""Adds a recording to a BIDS dataset, as a BDF with its sidecars.

mne-bids writes a dataset of this one run into a hidden folder. We correct what it cannot know, such as the device
and the chip's filters, and `bids_dataset` then joins that folder to the real dataset.
"""

import json
import re
import tempfile
import warnings
from collections.abc import Mapping
from datetime import UTC
from pathlib import Path
from typing import Any

import mne
import mne_bids

from biosoc_host.dsp import mains as hum
from biosoc_host.errors import BiosocError
from biosoc_host.export import edf
from biosoc_host.export.bids_dataset import BidsRun, join, read_table, write_table
from biosoc_host.export.edf_header import BDF
from biosoc_host.export.metadata import Subject, line_frequency, text
from biosoc_host.export.mne_raw import annotations
from biosoc_host.export.selection import ExportSelection, ReportProgress, passband
from biosoc_host.files import reason
from biosoc_host.version import __version__
from firmware_protocol.text import printable

_COUNTS = {"eeg": "EEG", "ecg": "ECG", "emg": "EMG", "eog": "EOG", "misc": "MISC"}
_POSITIONS = "The standard positions of the 10-05 system, by label. They were not measured on this subject."
_CHANNEL_COLUMN = {"Description": "The channels that a BAD_ span concerns, if not all.", "Delimiter": ","}


def add_run(
    selection: ExportSelection,
    root: Path,
    run: BidsRun,
    metadata: Mapping[str, Any],
    progress: ReportProgress = lambda done: None,
) -> Path:
    """Add `selection` to the dataset at `root`, which is made if need be, and return the path of its BDF.

    Nothing that is there changes, except that tables gain rows. The subject's name and birthdate are left out.
    """
    subject = Subject.of(metadata)
    try:
        run = run.numbered(root, selection.start_time)
        root.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=root) as folder:
            samples, draft = Path(folder, "samples.bdf"), Path(folder, "dataset")
            public = {**metadata, "subject": {"id": run.subject, "sex": subject.sex}}
            edf.write(BDF, selection, samples, public, progress)
            written = _write_dataset(selection, samples, draft, run, root.resolve().name)
            _correct_channels(_beside(written, "channels.tsv"), selection)
            _name_marked_channels(written, selection)
            _update_json(_beside(written, "eeg.json"), _sidecar(selection, run, metadata))
            _correct_participant(draft / "participants.tsv", subject, selection)
            for path in written.parent.glob("*_coordsystem.json"):
                _update_json(path, {"EEGCoordinateSystemDescription": _POSITIONS})
            join(draft, root)
    except OSError as error:
        raise BiosocError(f"cannot write to {root}: {reason(error)}; choose another place") from error
    return root / written.relative_to(draft)


def _write_dataset(selection: ExportSelection, samples: Path, draft: Path, run: BidsRun, name: str) -> Path:
    with mne.use_log_level("error"), warnings.catch_warnings():
        # These are about what we correct afterwards.
        warnings.filterwarnings("ignore", "Channels contain different|No events found")
        raw = mne.io.read_raw_bdf(samples)
        raw.set_meas_date(selection.start_time.astimezone(UTC))
        marks = annotations(selection)
        raw.set_annotations(
            mne.Annotations(marks.onset, marks.duration, list(map(printable, marks.description)))
        )
        if positions := _standard_positions(raw.ch_names, selection.kinds):
            raw.set_montage(positions, on_missing="ignore")
        draft.mkdir()
        generator = {"Name": "biosoc", "Version": __version__}
        mne_bids.make_dataset_description(path=draft, name=name, generated_by=[generator])
        path = mne_bids.BIDSPath(
            run.subject,
            run.session or None,
            run.task_label,
            run=f"{run.number:02}",
            datatype="eeg",
            root=draft,
        )
        return Path(mne_bids.write_raw_bids(raw, path).fpath)


def _standard_positions(labels: list[str], kinds: list[str]) -> Any:
    """An `mne.channels.DigMontage` of the EEG channels that have standard labels, or None."""
    name = next(name for name in mne.channels.get_builtin_montages() if name.endswith("_1005"))
    standard = mne.channels.make_standard_montage(name).get_positions()
    known = {label.casefold(): position for label, position in standard["ch_pos"].items()}
    found = {
        label: known[label.casefold()]
        for label, kind in zip(labels, kinds, strict=True)
        if kind == "eeg" and label.casefold() in known
    }
    return mne.channels.make_dig_montage(**standard | {"ch_pos": found}) if found else None


def _correct_channels(path: Path, selection: ExportSelection) -> None:
    """The BDF shows every channel as EEG. That lets mne-bids take an ECG too, for which BIDS has no data type."""
    rows, bad = read_table(path), selection.source.bad_channels
    for index, (row, kind, filters) in enumerate(zip(rows, selection.kinds, selection.filters, strict=True)):
        band = passband(filters)
        row["type"] = _COUNTS[kind]
        row["low_cutoff"], row["high_cutoff"] = f"{band.highpass or 0:.4g}", f"{band.lowpass:.6g}"
        row["description"] = printable(selection.labels[index])
        row["status"], row["status_description"] = ("bad", bad[index]) if index in bad else ("good", "n/a")
    write_table(path, rows)


def _name_marked_channels(samples: Path, selection: ExportSelection) -> None:
    """Adds the column `channel` to the events, so that one loose electrode need not cost every epoch."""
    if not any(map(selection.labels_of, selection.bad_intervals)):
        return
    names = [row["name"] for row in read_table(_beside(samples, "channels.tsv"))]
    marked = {(bad.first, bad.end - bad.first, printable(bad.label)): bad for bad in selection.bad_intervals}
    rows = read_table(_beside(samples, "events.tsv"))
    for row in rows:
        first, length = (round(float(row[column]) * selection.rate) for column in ("onset", "duration"))
        bad = marked.get((first, length, row["trial_type"]))
        row["channel"] = ",".join(selection.labels_of(bad, names) if bad else ()) or "n/a"
    write_table(_beside(samples, "events.tsv"), rows)
    _update_json(_beside(samples, "events.json"), {"channel": _CHANNEL_COLUMN})


def _correct_participant(path: Path, subject: Subject, selection: ExportSelection) -> None:
    (row,) = read_table(path)
    if birth := subject.birthdate:
        day = selection.start_time
        row["age"] = str(day.year - birth.year - ((day.month, day.day) < (birth.month, birth.day)))
    elif years := re.fullmatch(r"P([\d.]+)Y", subject.age):
        row["age"] = years[1]
    row["sex"] = subject.sex if subject.sex in ("F", "M") else "n/a"
    write_table(path, [row])


def _sidecar(selection: ExportSelection, run: BidsRun, metadata: Mapping[str, Any]) -> dict[str, Any]:
    filters: dict[str, dict[str, Any]] = {}
    for entry in sorted(selection.all_filters):
        filters.setdefault(entry.name, {"Type": entry.kind, "Cutoffs (Hz)": []})
        filters[entry.name]["Cutoffs (Hz)"].append(float(f"{entry.hertz:.4g}"))
    mains = line_frequency(metadata) or hum.find(selection.read, selection.rows, float(selection.rate))
    emulated = "emulator of a " * selection.recording.emulated
    optional = {
        "EEGGround": text(metadata, "ground"),
        "InstitutionName": text(metadata, "institution"),
        "TaskDescription": text(metadata, "description"),
    }
    return {
        "TaskName": run.task,
        # mne-bids names BioSemi for any BDF. We do not know who built the board.
        "Manufacturer": text(metadata, "manufacturer") or "n/a",
        "ManufacturersModelName": f"biosoc {emulated}ten-channel ECG/EEG/EMG chip",
        "SoftwareVersions": selection.description,
        "EEGReference": selection.source.reference or text(metadata, "reference") or "common reference input",
        "PowerLineFrequency": mains or "n/a",
        "HardwareFilters": filters,
        "SoftwareFilters": "n/a",
        **{f"{name}ChannelCount": selection.kinds.count(kind) for kind, name in _COUNTS.items()},
        **{key: value for key, value in optional.items() if value},
    }


def _beside(samples: Path, ending: str) -> Path:
    return samples.with_name(samples.name.removesuffix("eeg.bdf") + ending)


def _update_json(path: Path, entries: Mapping[str, Any]) -> None:
    content = json.loads(path.read_text(encoding="utf-8-sig"))
    content.pop("MiscChannelCount", None)  # The older spelling of a key that we write.
    path.write_text(json.dumps(content | entries, indent=4, ensure_ascii=False) + "\n", encoding="utf-8")
