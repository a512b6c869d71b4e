"""What to record, checked before anything is started."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from biosoc_host.captures.notes import notes_path
from biosoc_host.driver.configuration import checked_metadata
from biosoc_host.errors import InputError
from biosoc_host.files import PathLike, check_new
from biosoc_host.storage.split import Split
from firmware_protocol.quantities import parse_duration

MAX_SECONDS = 10 * 365 * 86400


@dataclass(frozen=True)
class RecordingRequest:
    """The arguments of `Device.start_recording`, with absolute paths and times in seconds."""

    path: Path
    duration: float | None = None
    overwrite: bool = False
    split: Split | None = None
    raw: Path | None = None
    on_trigger: int | None = None
    pre_trigger: float = 0.0
    from_row: int | None = None
    """The row that counts as the start, if it is not the next one. It must be within the stream's history."""
    metadata: Mapping[str, Any] = field(default_factory=dict)
    resume: bool = False
    """Whether an interrupted recording at `path` goes on. `duration` is then what is left of it."""

    @classmethod
    def of(
        cls,
        path: PathLike,
        duration: float | str | None = None,
        overwrite: bool = False,
        split: str | Split | None = None,
        raw: PathLike | None = None,
        on_trigger: int | None = None,
        pre_trigger: float | str = 0.0,
        metadata: Mapping[str, Any] | None = None,
    ) -> Self:
        """Parse and check them. Nothing is created yet."""
        request = cls(
            path=check_new(path, overwrite),
            duration=None if duration is None else parse_duration(duration),
            overwrite=overwrite,
            split=split if split is None or isinstance(split, Split) else Split.parse(split),
            raw=None if raw is None else check_new(raw, overwrite),
            on_trigger=on_trigger,
            pre_trigger=parse_duration(pre_trigger),
            metadata=checked_metadata(metadata or {}),
        )
        if request.raw and request.path.resolve() in (
            request.raw.resolve(),
            check_new(notes_path(request.raw), overwrite).resolve(),
        ):
            raise InputError(
                f"the recording and the raw capture cannot both be {path}: give each its own name"
            )
        if request.raw and (on_trigger is not None or request.pre_trigger):
            raise InputError("a raw capture has no history to begin from: leave out either it or the trigger")
        return request


def rows_in(duration: float | None, rate: float) -> float:
    """How many rows `duration` seconds are. Infinite for None."""
    if duration is None:
        return math.inf
    if duration > MAX_SECONDS or round(duration * rate) < 1:
        raise InputError(
            f"a duration of {duration:g} s is out of range: choose from one row ({1 / rate:g} s) to 10 years"
        )
    return round(duration * rate)
