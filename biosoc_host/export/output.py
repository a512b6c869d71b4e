"""The file that an export or a plot goes into."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from biosoc_host.errors import BiosocError, InputError
from biosoc_host.export.selection import Selection
from biosoc_host.files import PathLike, new_file
from biosoc_host.storage.claims import is_being_written
from firmware_protocol.text import either


@contextmanager
def output_file(
    selection: Selection, path: PathLike, suffixes: Collection[str], overwrite: bool
) -> Iterator[Path]:
    """A temporary path, which becomes `path` if all goes well."""
    path = Path(path)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot tell the format of {path}: end its name in {either(suffixes)}")
    # Not even --force may put an export in the place of its own source, or of a running recording.
    if path.is_file() and (any(map(path.samefile, selection.recording.paths)) or is_being_written(path)):
        raise InputError(f"{path} is a recording in use: choose another name")
    try:
        with new_file(path, overwrite) as temporary:
            yield temporary
    except OSError as error:
        reason = (error.strerror or str(error)).lower()
        raise BiosocError(f"cannot write {path}: {reason}; make room, or choose another place") from error
