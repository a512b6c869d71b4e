"""The names in a BIDS dataset, and how new files join one without changing what is there."""

import logging
import os
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple, Self

from anyascii import anyascii

from biosoc_host.errors import InputError
from biosoc_host.files import Replacement
from firmware_protocol.text import shown

MAX_LABEL = 48
"""Characters. Three such labels leave a file's name within what file systems allow."""
_TABLES = ("participants.tsv", "_scans.tsv", "_electrodes.tsv")
"""The endings of files that several runs share, with a row for each subject, run or electrode."""
_SHARED = ("dataset_description.json", "README", "participants.json", "_coordsystem.json", "_electrodes.json")
"""The endings of other shared files. The dataset keeps its own."""

_log = logging.getLogger(__name__)


class BidsRun(NamedTuple):
    """Where in a dataset a recording belongs."""

    subject: str
    session: str
    """Empty in a dataset without sessions."""
    task: str
    number: int | None

    @classmethod
    def parse(cls, subject: str, session: str, task: str, number: int | None) -> Self:
        """From names as users give them. A subject's is never altered, since two could become one."""
        if not subject:
            raise InputError("the recording names no subject: give one, like --subject 01")
        if not re.fullmatch(f"(sub-)?[A-Za-z0-9]{{1,{MAX_LABEL}}}", subject):
            raise InputError(
                f"a subject in BIDS has up to {MAX_LABEL} letters and digits, unlike {shown(subject)}: "
                "give another name with --subject"
            )
        _label("task", task)
        label = session and _label("session", session.removeprefix("ses-"))
        if label != session.removeprefix("ses-"):
            _log.warning("session %s is called %s in BIDS", shown(session), shown(label))
        return cls(subject.removeprefix("sub-"), label, task.removeprefix("task-"), number)

    @property
    def task_label(self) -> str:
        """The task as file names have it."""
        return _label("task", self.task)

    def numbered(self, root: Path, start: datetime) -> Self:
        """With a number that is free in the dataset at `root`: its own, or else the next.

        Without a number of its own, it is refused if a run of the same task began at `start` too.
        """
        entities = [f"sub-{self.subject}", *[f"ses-{self.session}"] * bool(self.session)]
        folder, stem = root.joinpath(*entities), "_".join([*entities, f"task-{self.task_label}"])
        for other in root.glob("sub-*"):
            if other.name != entities[0] and other.name.lower() == entities[0].lower():
                raise InputError(f"{other} differs from {entities[0]} only in case: choose one spelling")
        if unnumbered := next(folder.glob(f"eeg/{stem}_eeg.*"), None):
            raise InputError(
                f"{unnumbered} has no run number, so none can join it: choose another task or session"
            )
        runs = (re.match(rf"{stem}_run-(\d+)_", path.name) for path in folder.glob("eeg/*"))
        taken = {int(run[1]) for run in runs if run}
        if self.number in taken:
            raise InputError(
                f"{root} already has run {self.number} of {stem}: choose another, or leave out --run"
            )
        if self.number is not None:
            return self
        scans = folder / f"{'_'.join(entities)}_scans.tsv"
        for row in read_table(scans) if scans.exists() else []:
            same_task = row.get("filename", "").startswith(f"eeg/{stem}_run-")
            if same_task and row.get("acq_time", "").startswith(
                f"{start.astimezone(UTC):%Y-%m-%dT%H:%M:%S.%f}"
            ):
                raise InputError(
                    f"this recording is already in {root}, as {shown(row['filename'])}: to add it again, give --run"
                )
        return self._replace(number=max(taken, default=0) + 1)


def _label(what: str, name: str) -> str:
    label = re.sub("[^A-Za-z0-9]", "", anyascii(name))
    if not 0 < len(label) <= MAX_LABEL:
        raise InputError(f"the {what} cannot be {shown(name)}: give 1 to {MAX_LABEL} letters and digits")
    return label


def join(draft: Path, root: Path) -> None:
    """Moves the files of the dataset `draft` into `root`, all or none. Tables that both have gain its rows."""
    moves, additions = {}, {}
    for path in sorted(filter(Path.is_file, draft.rglob("*"))):
        place = root / path.relative_to(draft)
        if path.name.endswith(_TABLES) and place.exists():
            additions[place] = _new_lines(place, read_table(path))
        elif not (path.name.endswith(_SHARED) and any(place.parent.glob(f"{place.name}*"))):  # or README.md
            moves[path] = place
    with Replacement(overwrite=False) as replacement:
        for path, place in moves.items():
            place.parent.mkdir(parents=True, exist_ok=True)
            replacement.put(path, place)
        _append(additions)


def _append(additions: Mapping[Path, bytes]) -> None:
    """All or nothing. Appending, unlike rewriting, cannot lose the rows that another program adds meanwhile."""
    sizes = {}
    try:
        for path, lines in additions.items():
            with path.open("ab") as file:
                sizes[path] = file.tell()
                file.write(lines)
    except BaseException:
        for path, size in sizes.items():
            os.truncate(path, size)
        raise


def _new_lines(path: Path, rows: Sequence[Mapping[str, str]]) -> bytes:
    """Those of `rows` whose first cell the table at `path` lacks, in its columns and with its line ends."""
    content, key = _text(path), next(iter(rows[0]))
    columns = _cells(content)[0]
    if key not in columns:
        raise InputError(
            f"{path} has no column {key}, only {shown(columns)}: "
            "its first line must name the columns, with tabs between them"
        )
    present = {row.get(key): row for row in read_table(path)}
    for row in rows:
        if {row.get("sex"), present.get(row[key], row).get("sex")} == {"F", "M"}:
            raise InputError(f"{path} has {row[key]} with another sex, as if another person: check --subject")
    end = next((end for end in ("\r\n", "\r") if end in content), "\n")
    lines = [
        "\t".join(row.get(name, "n/a") for name in columns) + end for row in rows if row[key] not in present
    ]
    return (end * bool(lines and not content.endswith(("\r", "\n"))) + "".join(lines)).encode()


def read_table(path: Path) -> list[dict[str, str]]:
    """The rows of a TSV file, by the names in its first line."""
    header, *lines = _cells(_text(path))
    return [dict(zip(header, cells, strict=False)) for cells in lines if any(cells)]


def write_table(path: Path, rows: Sequence[Mapping[str, str]]) -> None:
    """The reverse of `read_table`. No cell may hold a tab or a line end."""
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    path.write_bytes("".join("\t".join(cells) + "\n" for cells in lines).encode())


def _cells(content: str) -> list[list[str]]:
    return [[cell.strip() for cell in line.split("\t")] for line in re.split("\r\n?|\n", content)]


def _text(path: Path) -> str:
    try:
        return path.read_bytes().decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not in UTF-8, as BIDS demands: save it in that encoding") from None
