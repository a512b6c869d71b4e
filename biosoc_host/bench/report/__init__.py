"""The files that a characterisation leaves."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from biosoc_host.bench.findings import Findings
from biosoc_host.bench.report import data, page
from biosoc_host.errors import InputError
from biosoc_host.files import PathLike, check_new, expanded, new_files

RENDERERS = {"report.html": page.render, "results.json": data.render}


@contextmanager
def report_folder(folder: PathLike, overwrite: bool) -> Iterator[Path]:
    """Check before the work that its report can be written. A new folder goes again if the work fails."""
    folder = expanded(folder)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is not a folder: choose another name")
    created = [level for level in (folder, *folder.parents) if not level.exists()]
    try:
        _make(folder)
        for name in RENDERERS:
            check_new(folder / name, overwrite)
        yield folder
    except BaseException:
        with suppress(OSError):  # A folder that is no longer empty stays.
            for level in created:
                level.rmdir()
        raise


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None


def write_report(findings: Findings, folder: Path, overwrite: bool) -> None:
    """Write both files, or neither."""
    with new_files([folder / name for name in RENDERERS], overwrite) as drafts:
        for draft, render in zip(drafts, RENDERERS.values(), strict=True):
            draft.write_text(render(findings), encoding="utf-8", errors="backslashreplace")
