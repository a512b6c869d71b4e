"""A selection as an MNE Raw, which reads its samples when they are asked for."""

from collections.abc import Mapping
from datetime import UTC
from typing import Any

import numpy as np

from biosoc_host.dsp.rows import Read
from biosoc_host.export.metadata import Subject, line_frequency, text
from biosoc_host.export.selection import ExportSelection, passband
from biosoc_host.extras import require

require("mne", "mne")

import mne  # noqa: E402


class RawBiosoc(mne.io.BaseRaw):  # type: ignore[misc]
    """Missing samples are 0 under a BAD_ annotation, as is MNE's custom: its filters would spread a NaN.

    `read` gives the rows of the selection's source. It is copied and pickled with the Raw.
    """

    def __init__(self, selection: ExportSelection, metadata: Mapping[str, Any], read: Read) -> None:
        super().__init__(
            measurement_info(selection, metadata),
            last_samps=[selection.rows - 1],
            filenames=[selection.recording.path.resolve()],
            raw_extras=[{"read": read, "first_row": selection.first_row}],
            orig_format="double",
        )
        self.set_annotations(annotations(selection), emit_warning=False)

    def _read_segment_file(
        self, data: Any, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        read, first = self._raw_extras[fi]["read"], self._raw_extras[fi]["first_row"]
        volts = np.nan_to_num(read(first + int(start), first + int(stop)), copy=False).T[idx]
        data[:] = volts * cals.reshape(-1, 1) if mult is None else mult @ volts


def measurement_info(selection: ExportSelection, metadata: Mapping[str, Any]) -> Any:
    """The `mne.Info` of a selection: channels, filters, start, device and subject."""
    info = mne.create_info(selection.labels, float(selection.rate), selection.kinds)
    info.set_meas_date(selection.start_time.astimezone(UTC))
    info["description"] = selection.description
    info["bads"] = [selection.labels[index] for index in selection.source.bad_channels]
    info["line_freq"] = selection.source.mains or line_frequency(metadata)
    info["experimenter"] = text(metadata, "experimenter") or None
    info["device_info"] = {"type": "biosoc emulator" if selection.recording.emulated else "biosoc"}
    info["subject_info"] = _subject_info(Subject.of(metadata, strict=False)) or None
    band = passband(selection.all_filters)
    # MNE lets only its own filters and file readers set these, and this is a file reader.
    with info._unlock():
        info["highpass"] = band.highpass or 0.0
        info["lowpass"] = min(band.lowpass or info["lowpass"], info["lowpass"])
        if selection.source.reference:
            info["custom_ref_applied"] = mne.io.constants.FIFF.FIFFV_MNE_CUSTOM_REF_ON
    return info


def _subject_info(subject: Subject) -> dict[str, Any]:
    first_name, _, last_name = subject.name.rpartition(" ")
    fields = {
        "his_id": subject.id,
        "first_name": first_name,
        "last_name": last_name,
        "sex": {"M": 1, "F": 2}.get(subject.sex),
        "birthday": subject.birthdate,
    }
    return {key: value for key, value in fields.items() if value}


def annotations(selection: ExportSelection) -> Any:
    """The events and the bad intervals, as `mne.Annotations`."""
    entries: list[tuple[Any, ...]] = [(event.onset, 0, event.label, ()) for event in selection.events]
    for bad in selection.bad_intervals:
        onset, duration = bad.first / selection.rate, (bad.end - bad.first) / selection.rate
        entries.append((onset, duration, bad.label, selection.labels_of(bad)))
    onsets, durations, texts, labels = ([entry[field] for entry in entries] for field in range(4))
    return mne.Annotations(np.array(onsets, float), np.array(durations, float), texts, ch_names=labels)
