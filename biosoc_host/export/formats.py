"""Chooses the format by the file's name."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from biosoc_host.export import csv, edf
from biosoc_host.export.edf_header import BDF, EDF
from biosoc_host.export.metadata import merge
from biosoc_host.export.output import output_file
from biosoc_host.export.selection import ExportSelection, ReportProgress
from biosoc_host.extras import require
from biosoc_host.files import PathLike

Writer = Callable[[ExportSelection, Path, Mapping[str, Any], ReportProgress], None]


def _write_nwb(
    selection: ExportSelection, path: Path, metadata: Mapping[str, Any], progress: ReportProgress
) -> None:
    require("pynwb", "nwb")
    from biosoc_host.export import nwb

    nwb.write(selection, path, metadata, progress)


WRITERS: Mapping[str, Writer] = {
    ".bdf": partial(edf.write, BDF),
    ".edf": partial(edf.write, EDF),
    ".nwb": _write_nwb,
    ".csv": csv.write,
}


def export(
    selection: ExportSelection,
    path: PathLike,
    *,
    metadata: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: ReportProgress = lambda done: None,
) -> None:
    """Write a file, which appears whole or not at all. `metadata` overrides the recording's."""
    metadata = merge(selection.recording.metadata, metadata or {})
    with output_file(selection.recording, path, WRITERS, overwrite) as temporary:
        WRITERS[temporary.suffix.lower()](selection, temporary, metadata, progress)
