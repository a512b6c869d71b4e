"""The files of a recording in progress: which one is written, and where the rows go if it is taken away."""

import logging
import os
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from biosoc_host.errors import BiosocError, InputError, RecordingError
from biosoc_host.files import Replacement, check_new, journal_path, reason
from biosoc_host.model import Setup
from biosoc_host.storage import layout, rescue
from biosoc_host.storage.batching import continuation
from biosoc_host.storage.part import Part, all_parts
from biosoc_host.storage.part_writer import Batch, PartWriter
from biosoc_host.storage.recovery import mark_continued, refuse_if_live
from biosoc_host.storage.split import later_parts, part_path

log = logging.getLogger(__name__)

_KEPT_BYTES = 2**25
"""Of rows that await their commit, for a rescue file. Only a source faster than real time has more."""


class PartSeries:
    """Writes batches to the latest part. Disk trouble is raised as OSError, after which `salvage` is due.

    The parts have this `identity`, chunks of `chunk_rows` and the tables `logs`. `time_of` dates a row.
    """

    part: PartWriter

    def __init__(
        self,
        setup: Setup,
        identity: layout.Identity,
        time_of: Callable[[int], datetime],
        chunk_rows: int,
        logs: Mapping[str, np.dtype[Any]],
    ) -> None:
        self.paths: list[Path] = []
        self.earlier_bytes = 0
        self.destroyed_rows = 0
        self.committed_end = 0
        self._identity, self._time_of, self._chunk_rows, self._logs = identity, time_of, chunk_rows, logs
        self._committed_setup = self._setup = setup
        self._origin = 0
        self._replacement = Replacement(overwrite=False)
        self._uncommitted: deque[Batch] = deque()
        self._uncommitted_bytes = 0
        self._quality = self._committed_quality = self._earlier_quality = np.zeros(())
        self._copies: list[tuple[Path, int, Future[bool]]] = []

    def begin(self, path: Path, first_row: int, *, overwrite: bool, split: bool) -> None:
        """Creates the first file. Those that it replaces are kept until it has committed a row."""
        superseded = _superseded(path, overwrite=overwrite, split=split)
        self._origin = self.committed_end = first_row
        self._replacement = Replacement(overwrite)
        try:
            for old in superseded:
                self._replacement.set_aside(check_new(old, overwrite))
                self._replacement.set_aside(journal_path(old))
            self.part = self._create(path, 1, self._replacement)
        except BaseException:
            self._replacement.undo()
            raise
        self.paths = [path]

    def resume(self, parts: Sequence[Part]) -> None:
        """Creates the file that follows these closed `parts`."""
        self.paths = [part.path for part in parts]
        self.earlier_bytes = sum(path.stat().st_size for path in self.paths)
        self._origin, self.committed_end = parts[0].first_row, parts[-1].first_row + parts[-1].rows
        self.part = self._create_after(self.paths)
        try:
            mark_continued(parts[-1])
        except BaseException:
            self.part.remove(keep_journal=False)
            raise
        self.paths.append(self.part.path)

    def append(self, batch: Batch) -> None:
        """Adds the next rows."""
        self._uncommitted.append(batch)
        self._uncommitted_bytes += batch.size
        while self._uncommitted_bytes > _KEPT_BYTES and len(self._uncommitted) > 1:
            self._uncommitted_bytes -= self._uncommitted.popleft().size
        self._setup = batch.block.setup
        self._repeating(lambda: self.part.append(batch), again=False)

    def commit(self, quality: NDArray[np.float64]) -> None:
        """Makes all rows durable. `quality` has the seconds of `layout.QUALITY` so far, (channels, fields)."""
        self._quality = quality
        self.watch()
        self._repeating(lambda: self.part.commit(self._part_quality()))
        self.committed_end = self.part.first_row + self.part.rows
        self._committed_setup, self._committed_quality = self._setup, quality
        self._uncommitted.clear()
        self._uncommitted_bytes = 0
        if self.committed_end > self._origin:
            self._replacement.keep()

    def watch(self) -> None:
        """Follows the file if it has moved, and goes on in a rescue file if it is gone or damaged."""
        if fate := self._fate():
            self._rescue(fate)
        self.part.renew_claim()

    def begin_next_part(self, quality: NDArray[np.float64]) -> None:
        """Closes the present file. A crash at any point leaves parts that follow each other without a seam."""
        self.commit(quality)
        finished, following = self.part, self._create_after(self.paths)
        try:
            finished.close(self._part_quality(), "continued in the next part", continued=True)
        except BaseException:
            following.salvage(layout.INTERRUPTED)
            raise
        self.part, self._earlier_quality = following, quality
        self.paths.append(following.path)
        self.earlier_bytes += finished.storage.size

    def close(self, quality: NDArray[np.float64], why: str) -> None:
        """Commits and closes the last file, and waits for the copies that a rescue began."""
        self._quality = quality
        self.watch()
        self._repeating(lambda: self.part.close(self._part_quality(), why, continued=False))
        self.committed_end = self.part.first_row + self.part.rows
        self._replacement.keep()
        self._await_copies()
        for path in self.paths:
            if not os.path.lexists(path):
                log.warning("%s was moved or deleted: without it, the recording lacks its rows", path)

    def remove(self) -> None:
        """Removes a recording that has no rows, and brings back the files that it replaced."""
        self._fate()
        self.part.remove(keep_journal=self._replacement.replaces)
        self._replacement.undo()
        self.paths, self.part.storage.size = [], 0

    def salvage(self, why: str) -> bool:
        """After a failure: ends the recording at its last commit. False if it still needs `recover`."""
        if self.committed_end == self._origin:
            self.remove()
            return True
        self._await_copies()
        if self.part.path not in self.paths:  # It was lost, and so was the chance of a rescue.
            return True
        end = self.part.salvage(why)
        self.committed_end = end or self.committed_end
        return end is not None

    def _create(self, path: Path, number: int, replacement: Replacement) -> PartWriter:
        placement = layout.Placement(
            self._identity, number, self.committed_end, self._time_of(self.committed_end)
        )
        return PartWriter(path, self._committed_setup, placement, self._chunk_rows, self._logs, replacement)

    def _create_after(self, paths: Sequence[Path]) -> PartWriter:
        with Replacement(overwrite=False) as replacement:
            return self._create(_next_name(paths), len(paths) + 1, replacement)

    def _part_quality(self) -> NDArray[Any]:
        return (self._quality - self._earlier_quality).view(layout.QUALITY)[:, 0]

    def _repeating(self, action: Callable[[], None], *, again: bool = True) -> None:
        """If `action` fails because the file was taken away, rescues the recording and tries it `again`."""
        try:
            action()
        except Exception:  # HDF5 fails in many ways on a file that was emptied.
            if not (fate := self._fate()):
                raise
            self._rescue(fate)
            if again:
                action()

    def _fate(self) -> str | None:
        """What has become of the present file, if it cannot go on. One that has only moved is followed."""
        if self.part.is_closed:
            return None
        before, now = self.part.path, self.part.find()
        if now is None or (now != before and rescue.is_in_trash(now)):
            return "replaced" if os.path.lexists(before) else "deleted, or moved off its drive"
        if now != before:
            log.warning("%s has moved: the recording goes on in %s", before, now)
            self.part.path = now
            moved = [now.with_name(path.name) for path in self.paths[:-1]]
            self.paths = [
                new if new.exists() else old for old, new in zip(self.paths, moved, strict=False)
            ] + [now]
            self._replacement.follow(now.parent)
        return "overwritten or cut short by another program" if self.part.storage.was_changed() else None

    def _rescue(self, fate: str) -> None:
        """Goes on in a new part at once. The rows that are left of the old one are copied meanwhile."""
        self._await_copies()
        lost, first = self.part, self.paths[0]
        remains = lost.give_up()
        self.paths = self.paths[:-1] if os.path.lexists(first) else []
        if not self.paths:
            self.destroyed_rows, self.earlier_bytes = lost.first_row - self._origin, 0
        self.destroyed_rows += lost.rows_committed
        names = [_next_name(self.paths)] if self.paths else rescue.rescue_names(first)
        if (name := next((name for name in names if self._go_on(name, remains)), None)) is None:
            if remains:
                remains.file.close()
            raise RecordingError(
                f"{lost.path} was {fate}, and there is no place for a rescue file: {self.destroyed_rows} rows "
                "are lost, unless you moved them; record to another folder"
            )
        if remains and not remains.whole:
            outcome = f"biosoc verify tells which earlier rows of {name.name} are lost"
        elif self.destroyed_rows:
            outcome = f"{self.destroyed_rows} earlier rows could not be saved"
        else:
            outcome = "no row is lost"
        log.warning("%s was %s: the recording goes on in %s, and %s", lost.path, fate, self.paths[0], outcome)
        self._earlier_quality = self._committed_quality
        for batch in self._uncommitted:
            block = continuation(batch.block, self.part.first_row + self.part.rows)
            self.part.append(batch._replace(block=block))

    def _go_on(self, name: Path, remains: rescue.Remains | None) -> bool:
        """Begins a file at `name`, or after it if that is for the `remains`. False if the place will not do."""
        paths = [*self.paths, name] if remains else self.paths
        try:
            with Replacement(overwrite=False) as replacement:
                self.part = self._create(_next_name(paths) if remains else name, len(paths) + 1, replacement)
        except (OSError, BiosocError) as error:
            log.warning("cannot create the rescue file %s: %s", name, reason(error))
            return False
        self.paths = [*paths, self.part.path]
        if remains:
            rows = remains.rows if remains.whole else 0
            self.destroyed_rows -= rows
            self.earlier_bytes += remains.size
            copier = ThreadPoolExecutor(1, "biosoc rescue")
            self._copies.append((name, rows, copier.submit(rescue.save, remains, name, len(paths))))
            copier.shutdown(wait=False)
        return True

    def _await_copies(self) -> None:
        copies, self._copies = self._copies, []
        for path, rows, copy in copies:
            if not copy.result():
                self.destroyed_rows += rows
                self.paths = [other for other in self.paths if other != path]


def _next_name(paths: Sequence[Path]) -> Path:
    number = len(paths) + 1
    while (path := part_path(paths[0], number)) in paths or os.path.lexists(path):
        number += 1
    return path


def _superseded(path: Path, *, overwrite: bool, split: bool) -> list[Path]:
    """Refuses names that are taken. Returns the later parts that must go with a replaced recording."""
    check_new(path, overwrite)
    try:
        replaced = all_parts(path)
    except BiosocError:  # There is no file, or it is no recording.
        replaced = []
    refuse_if_live(replaced)
    in_the_way = later_parts(path) if split else []
    if foreign := set(in_the_way) - {part.path for part in replaced}:
        raise InputError(f"{min(foreign)} has a name that the parts need: move it, or choose another name")
    return in_the_way
