"""A recording as an MNE Raw, which reads its samples when they are asked for."""

import weakref
from datetime import UTC
from typing import Any

import numpy as np

from biosoc_host.dsp.rows import Signal
from biosoc_host.errors import RecordingError
from biosoc_host.export.selection import Selection
from biosoc_host.extras import require
from biosoc_host.reading.recording import Recording, open_recording

require("mne", "mne")

import mne  # noqa: E402

_TYPES = {"ep": "eeg"}


def to_mne(recording: Recording, **choices: Any) -> "RawBiosoc":
    return RawBiosoc(Selection(recording, **choices))


class RawBiosoc(mne.io.BaseRaw):  # type: ignore[misc]
    """Missing samples are 0 under a BAD_ annotation, as is MNE's custom: its filters would spread a NaN."""

    def __init__(self, selection: Selection) -> None:
        info = mne.create_info(
            selection.labels,
            float(selection.rate),
            [_TYPES.get(channel.kind, channel.kind) for channel in selection.channels],
        )
        info["description"] = selection.description
        info.set_meas_date(selection.start_time.astimezone(UTC))
        super().__init__(
            info,
            last_samps=[selection.rows - 1],
            filenames=[selection.recording.path.resolve()],
            raw_extras=[{"source": _Source(selection)}],
            orig_format="double",
        )
        self.set_annotations(_annotations(selection), emit_warning=False)

    def _read_segment_file(
        self, data: Any, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        volts = np.nan_to_num(self._raw_extras[fi]["source"].read(int(start), int(stop)), copy=False).T[idx]
        data[:] = volts * cals.reshape(-1, 1) if mult is None else mult @ volts


class _Source:
    """Opens the file anew, since a Raw outlives the `with` block that made it, and is copied and pickled."""

    def __init__(self, selection: Selection) -> None:
        recording = selection.recording
        self._path, self._parts = recording.path.resolve(), len(recording.paths) > 1
        self._file_id, self._rows = recording.attributes.get("file_id"), recording.rows
        self._options: dict[str, Any] = {
            "start": float(selection.offset),
            "channels": selection.columns,
            "dc": selection.dc,
            "mains": selection.mains,
            "resample": None if selection.rate == recording.rate else float(selection.rate),
        }
        self._selection: Selection | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_selection": None}

    def read(self, first: int, end: int) -> Signal:
        if self._selection is None:
            recording = open_recording(self._path, parts=self._parts)
            weakref.finalize(self, recording.close)
            if recording.attributes.get("file_id") != self._file_id or recording.rows < self._rows:
                raise RecordingError(f"{self._path} is no longer the recording that this Raw was made from")
            self._selection = Selection(recording, **self._options)
        return self._selection.read(first, end)


def _annotations(selection: Selection) -> Any:
    entries: list[tuple[Any, ...]] = [(marker.onset, 0, marker.label, ()) for marker in selection.markers]
    for hole in selection.holes:
        onset, duration = hole.first / selection.rate, (hole.end - hole.first) / selection.rate
        entries.append((onset, duration, hole.label, selection.labels_of(hole)))
    onsets, durations, texts, labels = ([entry[field] for entry in entries] for field in range(4))
    return mne.Annotations(np.array(onsets, float), np.array(durations, float), texts, ch_names=labels)
