"""What can be saved when a file is taken from its writer: where to go on, and a copy of its rows."""

import itertools
import logging
import os
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from biosoc_host.errors import BiosocError
from biosoc_host.files import Replacement, draft_of, expanded, reason
from biosoc_host.storage import claims
from biosoc_host.storage.disk import DiskFile, sync_folder
from biosoc_host.storage.editing import Editor
from biosoc_host.storage.split import later_parts

log = logging.getLogger(__name__)

_COPY_BYTES = 2**22
_TRASH = (".Trash", "$RECYCLE.BIN")


class Remains(NamedTuple):
    """A file that has lost its name or its end, and is still open."""

    file: DiskFile
    file_id: str
    size: int
    """In bytes, at its last commit."""
    rows: int
    whole: bool


def is_in_trash(path: Path) -> bool:
    """Whether a file manager has put `path` among the deleted files."""
    return "/share/Trash/" in path.as_posix() or any(name.startswith(_TRASH) for name in path.parts)


def rescue_names(lost: Path) -> list[Path]:
    """Free names for a recording in the place of `lost`: in the nearest folder that is left, and at home."""
    nearest = [folder for folder in lost.parents[:-1] if _is_usable(folder)][:1]
    folders = dict.fromkeys([*nearest, *filter(_is_usable, [expanded("~")])])
    return [_free_name(folder, lost) for folder in folders]


def _is_usable(folder: Path) -> bool:
    return os.access(folder, os.R_OK | os.W_OK | os.X_OK) and folder.is_dir()


def _free_name(folder: Path, lost: Path) -> Path:
    stem = lost.stem.partition(".rescued")[0]
    tags = itertools.chain([""], itertools.count(2))
    names = (folder / f"{stem}.rescued{tag}{lost.suffix}" for tag in tags)
    return next(name for name in names if not (os.path.lexists(name) or later_parts(name)))


def save(remains: Remains, path: Path, part: int) -> bool:
    """Copies the remains to `path`, as a closed file with this `part` number. Warns, and is False, on failure."""
    try:
        with closing(remains.file), draft_of(path) as draft:
            _copy(remains, draft)
            journal = claims.claim(draft)
            try:
                with closing(Editor(draft, journal, remains.file_id)) as editor:
                    editor.file.attrs.modify("part", part)
                    editor.file.attrs.modify("continued", True)
                    editor.finish("complete" if remains.whole else "recovered", "rescued")
            finally:
                claims.release(journal, needed=False)
            with Replacement(overwrite=False) as replacement:
                replacement.put(draft, path)
        sync_folder(path.parent)
    except (OSError, KeyError, RuntimeError, BiosocError) as error:  # h5py raises the first three
        log.warning("cannot save the %d earlier rows in %s: %s", remains.rows, path, reason(error))
        return False
    return True


def _copy(remains: Remains, path: Path) -> None:
    with closing(DiskFile(path, create=True)) as copy:
        for offset in range(0, remains.size, _COPY_BYTES):
            copy.write(offset, remains.file.read(offset, min(_COPY_BYTES, remains.size - offset)))
        copy.resize(remains.size)  # HDF5 opens no file that is too short. Zeros fail their checksums.
        copy.sync()
