"""The public `Recording`: what is stored, and the views of it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosoc_host.files import PathLike
from biosoc_host.storage.reader import Channels, StoredRecording


class Recording(StoredRecording):
    """Rows and channels of one recording, read from the disk as they are asked for.

    Row `r` is time `r / sample_rate`, and shows the input at `start_time + r / sample_rate - filter_delay`.
    """

    def volts(
        self,
        start: float | None = None,
        stop: float | None = None,
        channels: Channels = None,
        *,
        dc: bool = False,
        mains: int | str | None = None,
        resample: float | None = None,
    ) -> NDArray[np.float64]:
        """Volts at the input from `start` up to `stop` seconds, (rows, channels).

        NaN where missing, and where a change of gain leaves the scale uncertain. `dc` adds back what the DAC
        took away, `mains` (50, 60 or "auto") cancels hum, and `resample` is a new rate in Hz.
        """
        rows, columns = self.row_range(start, stop), self.columns(channels)
        if not dc and mains is None and resample is None:
            return self.read_volts(rows.start, rows.stop, columns)
        from biosoc_host.reading.filtered import FilteredView

        view = FilteredView(self, columns, mains=mains, resample=resample, dc=dc)
        first, end = (
            view.rows if seconds is None else round(min(seconds * float(view.rate), view.rows))
            for seconds in (start or 0, stop)
        )
        return view.read_volts(first, end)

    def to_mne(
        self,
        start: float | None = None,
        stop: float | None = None,
        channels: Channels = None,
        *,
        dc: bool = False,
        mains: int | str | None = None,
        resample: float | None = None,
    ) -> Any:
        """What `volts` would give, as a lazily loaded `mne.io.Raw` with channel types and annotations."""
        from biosoc_host.export.mne_raw import to_mne

        return to_mne(self, start=start, stop=stop, channels=channels, dc=dc, mains=mains, resample=resample)


def open_recording(path: PathLike, *, parts: bool = True) -> Recording:
    """Opens a recording with the rows that it has now. It may still be growing, or left open by a crash.

    The first file of a split recording brings the later ones with it, unless `parts` is false.
    """
    return Recording.open(path, parts=parts)
