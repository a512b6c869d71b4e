"""The file that an export or a plot goes into."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from biosoc_host.errors import BiosocError, InputError
from biosoc_host.files import PathLike, expanded, new_file, reason
from biosoc_host.storage.reader import StoredRecording
from firmware_protocol.text import either

PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def check_suffix(path: Path, suffixes: Collection[str]) -> None:
    """Refuse a `path` whose name ends in none of `suffixes`."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot tell the format of {path}: end its name in {either(suffixes)}")


@contextmanager
def output_file(
    recording: StoredRecording, path: PathLike, suffixes: Collection[str], overwrite: bool
) -> Iterator[Path]:
    """A temporary path, which becomes `path` if all goes well. Its name must end in one of `suffixes`."""
    path = expanded(path)
    check_suffix(path, suffixes)
    # Not even --force may put an export in the place of its own source.
    if path.is_file() and any(map(path.samefile, recording.paths)):
        raise InputError(f"{path} is a recording in use: choose another name")
    try:
        with new_file(path, overwrite) as temporary:
            yield temporary
    except OSError as error:
        raise BiosocError(
            f"cannot write {path}: {reason(error)}; make room, or choose another place"
        ) from error
