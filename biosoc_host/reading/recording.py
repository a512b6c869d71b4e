"""The public `Recording`: what is stored, and the views of it."""

import weakref
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from biosoc_host.dsp.average import Average
from biosoc_host.dsp.hrv_report import HrvReport
from biosoc_host.errors import RecordingError
from biosoc_host.export.selection import ExportSelection
from biosoc_host.files import PathLike
from biosoc_host.reading.averages import event_average
from biosoc_host.reading.events import Labels
from biosoc_host.reading.heart import beat_times, hrv_report, lead_view
from biosoc_host.reading.montages import MontageName
from biosoc_host.reading.view import RecordingView
from biosoc_host.storage.reader import Channels, StoredRecording


class Recording(StoredRecording):
    """Rows and channels of one recording, made by `open`. Use it in a `with` block, or call `close`.

    Samples are read when you ask for them, so the length of the file does not matter. Damaged rows raise
    `RecordingError` when they are read, and the other rows still read. Row `r` is time `r / sample_rate`, and
    shows the input at `start_time + r / sample_rate - filter_delay`.
    """

    def volts(
        self,
        start: float | None = None,
        stop: float | None = None,
        channels: Channels = None,
        *,
        dc: bool = False,
        montage: MontageName = None,
        mains: int | str | None = None,
        highpass: float | None = None,
        lowpass: float | None = None,
        resample: float | None = None,
    ) -> NDArray[np.float64]:
        """Volts at the input, float64, (rows, channels). NaN where missing, and where the gain is uncertain.

        Args:
            start: Seconds into the recording, rounded to the nearest row. None is its beginning.
            stop: The same. Its row is left out, and it may lie past the end. None is the end.
            channels: A label or a number, or a list of them, among the montage's channels. None is all.
            dc: Whether to add back the offset that the DAC cancelled.
            montage: `"12-lead"`, `"average"`, `"bipolar"`, reference labels, derivations like `"HEOG=F7-F8"`, or a
                list of these. `"default"` is the configuration's, and None the channels as recorded.
            mains: 50, 60 or `"auto"`, to cancel hum. None leaves it in.
            highpass: The corner of a zero-phase high-pass, in Hz. None is no filter.
            lowpass: The same for a low-pass.
            resample: A new rate, in Hz. None keeps the rate.
        """
        if not dc and all(option is None for option in (montage, mains, highpass, lowpass, resample)):
            rows = self.row_range(start, stop)
            return self.read_volts(rows.start, rows.stop, channels)
        return self.view(
            channels,
            dc=dc,
            montage=montage,
            mains=mains,
            highpass=highpass,
            lowpass=lowpass,
            resample=resample,
        ).volts(start, stop)

    def view(
        self,
        channels: Channels = None,
        *,
        dc: bool = False,
        montage: MontageName = None,
        mains: int | str | None = None,
        highpass: float | None = None,
        lowpass: float | None = None,
        resample: float | None = None,
    ) -> RecordingView:
        """What `volts` gives, as a view that has labels and bad spans, and can be read in pieces.

        `channels`, `dc`, `montage`, `mains`, `highpass`, `lowpass` and `resample` are as in `volts`.
        """
        return RecordingView(
            self,
            channels,
            dc=dc,
            montage=montage,
            mains=mains,
            highpass=highpass,
            lowpass=lowpass,
            resample=resample,
        )

    def beats(
        self,
        channel: int | str | None = None,
        start: float | None = None,
        stop: float | None = None,
        *,
        montage: MontageName = None,
    ) -> NDArray[np.float64]:
        """The times of the R peaks in seconds into the recording, (beats,). It needs the extra `heart`.

        No beat lies in a gap, a clipped stretch or an offset step, but two successive beats may have one between
        them: `hrv` tells which.

        Args:
            channel: A label or a number, among the montage's channels. None is lead II, or the first ECG channel.
            start: Seconds into the recording. None is its beginning.
            stop: The same. None is the end.
            montage: As for `volts`.
        """
        return beat_times(lead_view(self, channel, montage), start, stop)

    def hrv(
        self,
        channel: int | str | None = None,
        start: float | None = None,
        stop: float | None = None,
        *,
        montage: MontageName = None,
        markers: Labels | None = None,
        keep_irregular: bool = False,
        beats: ArrayLike | None = None,
    ) -> HrvReport:
        """The heart rate and its variability, for the whole and from each marker to the next.

        Intervals across a gap, a clipped stretch or an offset step are left out and counted.

        Args:
            channel: As for `beats`.
            start: As for `beats`.
            stop: As for `beats`.
            montage: As for `beats`.
            markers: The labels of the events that begin a section. None is all that occur 12 times or fewer.
            keep_irregular: Whether to leave out no interval because of its length.
            beats: The times to use in seconds, such as corrected ones. None is those that `beats` finds.
        """
        view = lead_view(self, channel, montage)
        return hrv_report(view, start, stop, markers=markers, keep_irregular=keep_irregular, beats=beats)

    def average(
        self,
        event: Labels,
        before: float | str = 0.2,
        after: float | str = 0.8,
        channels: Channels = None,
        *,
        reject: float | str | None = "auto",
        start: float | None = None,
        stop: float | None = None,
        montage: MontageName = None,
        mains: int | str | None = None,
        highpass: float | None = None,
        lowpass: float | None = None,
        resample: float | None = None,
    ) -> Average:
        """The mean of the epochs around an event, each less its baseline, with its count and residual noise.

        Epochs with a gap, a clipped stretch or an offset step are left out and counted. A channel that is marked
        bad causes none to be left out.

        Args:
            event: The event's label, or a list of labels to pool.
            before: Seconds before the event, or text like `"200ms"`. They are the baseline, and 0 subtracts none.
            after: The same, after the event.
            channels: As for `volts`.
            reject: The volts from peak to peak above which an epoch is left out. None is no limit, and `"auto"`
                1 mV in EEG channels alone.
            start: Use only the events from this many seconds on. None is the beginning.
            stop: Use only those before this. None is the end.
            montage: As for `volts`.
            mains: As for `volts`.
            highpass: As for `volts`.
            lowpass: As for `volts`.
            resample: As for `volts`.
        """
        view = self.view(
            channels, montage=montage, mains=mains, highpass=highpass, lowpass=lowpass, resample=resample
        )
        return event_average(view, event, before, after, reject=reject, start=start, stop=stop)

    def to_mne(
        self,
        start: float | None = None,
        stop: float | None = None,
        channels: Channels = None,
        *,
        dc: bool = False,
        montage: MontageName = "default",
        mains: int | str | None = None,
        highpass: float | None = None,
        lowpass: float | None = None,
        resample: float | None = None,
    ) -> Any:
        """What `volts` gives, as an `mne.io.Raw` that is loaded when needed. It needs the extra `mne`.

        It has the channels' kinds, the bad channels, the subject, the filters, and events and bad spans as
        annotations. `start`, `stop`, `channels`, `dc`, `montage`, `mains`, `highpass`, `lowpass` and `resample` are
        as in `volts`, but the montage is by default the configuration's, if it named one.
        """
        from biosoc_host.export.mne_raw import RawBiosoc

        if isinstance(channels, Iterable) and not isinstance(channels, str):
            channels = list(channels)
        options: dict[str, Any] = {"channels": channels, "dc": dc, "montage": montage}
        options |= {"highpass": highpass, "lowpass": lowpass, "resample": resample}
        view = RecordingView(self, mains=mains, unique=True, **options)
        reader = _DetachedView(self, options | {"mains": view.mains})
        return RawBiosoc(ExportSelection(view, start, stop), self.metadata, reader)


class _DetachedView:
    """Opens the file anew, since a Raw outlives the `with` block that made it, and is copied and pickled."""

    def __init__(self, recording: Recording, options: Mapping[str, Any]) -> None:
        self._path, self._parts = recording.path.resolve(), len(recording.paths) > 1
        self._file_id, self._rows = recording.attributes.get("file_id"), recording.rows
        self._options, self._quality = options, recording.quality
        self._view: RecordingView | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_view": None}

    def __call__(self, first: int, end: int) -> NDArray[np.float64]:
        if self._view is None:
            recording = open_recording(self._path, parts=self._parts)
            weakref.finalize(self, recording.close)
            if recording.attributes.get("file_id") != self._file_id or recording.rows < self._rows:
                raise RecordingError(f"{self._path} is no longer the recording that this Raw was made from")
            recording.quality = self._quality  # An average keeps its channels while the file grows.
            self._view = RecordingView(recording, unique=True, **self._options)
        return self._view.read_volts(first, end)


def open_recording(path: PathLike, *, parts: bool = True) -> Recording:
    """Open a recording with the rows that it has now. It may be growing, or left open by a crash.

    A foreign file, or one in a later format than this release knows, raises `InputError`.

    Args:
        path: The HDF5 file.
        parts: Whether the first file of a split recording brings the later ones with it.
    """
    return Recording.open(path, parts=parts)
