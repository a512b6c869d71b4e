"""What to record, checked before anything is started."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from biosoc_host.captures.notes import notes_path
from biosoc_host.errors import InputError
from biosoc_host.files import PathLike, check_new
from biosoc_host.storage.split import Split
from firmware_protocol.quantities import parse_duration

MAX_SECONDS = 10 * 365 * 86400


@dataclass(frozen=True)
class RecordingRequest:
    path: Path
    duration: float | None = None
    overwrite: bool = False
    split: Split | None = None
    raw: Path | None = None
    on_trigger: int | None = None
    pre_trigger: float = 0.0
    from_row: int | None = None
    """The row that counts as the start, if it is not the next one. It must be within the stream's history."""

    @classmethod
    def of(
        cls,
        path: PathLike,
        duration: float | str | None,
        overwrite: bool,
        split: str | Split | None,
        raw: PathLike | None,
        on_trigger: int | None,
        pre_trigger: float | str,
    ) -> Self:
        order = cls(
            path=check_new(path, overwrite),
            duration=None if duration is None else parse_duration(duration),
            overwrite=overwrite,
            split=split if split is None or isinstance(split, Split) else Split.parse(split),
            raw=None if raw is None else check_new(raw, overwrite),
            on_trigger=on_trigger,
            pre_trigger=parse_duration(pre_trigger),
        )
        if order.raw and order.path.resolve() in (
            order.raw.resolve(),
            check_new(notes_path(order.raw), overwrite).resolve(),
        ):
            raise InputError(
                f"the recording and the raw capture cannot both be {path}: give each its own name"
            )
        if order.raw and (on_trigger is not None or order.pre_trigger):
            raise InputError("a raw capture has no history to begin from: leave out either it or the trigger")
        return order


def rows_in(duration: float | None, rate: float) -> float:
    """How many rows `duration` seconds are. Infinite for None."""
    if duration is None:
        return math.inf
    if duration > MAX_SECONDS or round(duration * rate) < 1:
        raise InputError(
            f"a duration of {duration:g} s is out of range: choose from one row ({1 / rate:g} s) to 10 years"
        )
    return round(duration * rate)
