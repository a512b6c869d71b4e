"""Reading users' small files, and making new files without harming old ones.

Every output goes through `check_new`, which refuses the files of a recording in progress, and takes its name
by `new_files` or a `Replacement`. No old file is ever opened for writing.
"""

import errno
import logging
import os
import re
import secrets
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Literal, Self

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

from biosoc_host.errors import InputError
from firmware_protocol.profile import Profile, default_profile
from firmware_protocol.quantities import format_size
from firmware_protocol.text import MAX_TEXT, WINDOWS_1252, decode_text, encoding_of

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]

WINDOWS = sys.platform == "win32"
JOURNAL_SUFFIX = "-journal"
LIVE_SECONDS = 5
"""On a drive without locks, a recording counts as in progress for so long after its journal was touched."""
_LOCKED_BYTE = 2**31 - 2
"""Windows locks keep readers out as well, so ours covers a byte far past the end of a journal."""
_BUSY = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)
_PART_NUMBER = re.compile(r"\.part\d{3,9}(?=(\.[^.]*)?$)")
_NO_WINDOWS_NAME = re.compile(
    r'[<>:"|?*\x00-\x1f]|[. ]$|^(con|prn|aux|nul|com[1-9]|lpt[1-9]) *(\.|$)', re.IGNORECASE
)
_WINDOWS_PATH_LIMIT = 259
_HELD_ATTEMPTS = 10
"""Virus scanners and indexers hold a file for an instant."""


def expanded(path: PathLike) -> Path:
    """`path` with a leading `~` replaced by the home folder."""
    if WINDOWS and Path(path).parts[:1] != ("~",):  # There ~name.h5 would become C:\Users\name.h5.
        return Path(path)
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path.expanduser fails on ~name.h5)


def absolute(path: PathLike) -> Path:
    """`path` with `~` expanded, and independent of the working folder from now on. Links are not followed."""
    return expanded(path).absolute()


def read_text(path: PathLike, what: str, limit: int = 4 * MAX_TEXT) -> str:
    """A text file of up to `limit` bytes, in any common encoding. `what` names its kind in messages."""
    try:
        with expanded(path).open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {what} {path}: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(f"{what} {path} is too large: the limit is {format_size(limit)}")
    text = decode_text(data, f"{what} {path}")
    if encoding_of(data) == WINDOWS_1252:
        log.warning(
            "%s %s is not Unicode, and is read as Windows-1252: check its special characters", what, path
        )
    return text


def load_profile(source: Profile | PathLike | None) -> Profile:
    """The profile in a file, or the built-in one for None."""
    if source is None:
        return default_profile()
    if isinstance(source, Profile):
        return source
    return Profile.parse(read_text(source, "profile"), f"profile {source}")


def journal_path(recording: Path) -> Path:
    """Where the journal of this file is while it is written. Its writer keeps the journal locked."""
    real = Path(os.path.realpath(recording))
    return real.with_name(real.name + JOURNAL_SUFFIX)


def lock(file: IO[bytes], *, shared: bool = False) -> Literal["taken", "busy", "unsupported"]:
    """Tries for a lock that ends when `file` is closed. Does not block. Windows has only exclusive locks."""
    try:
        if sys.platform == "win32":
            file.seek(_LOCKED_BYTE)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        return "busy" if error.errno in _BUSY else "unsupported"
    return "taken"


def mark_live(file: IO[bytes]) -> None:
    """Makes `check_new` refuse this file until it is closed. Windows protects open files by itself."""
    if not WINDOWS:
        lock(file)


def is_being_written(path: Path) -> bool:
    """Whether a living process, this one included, is recording to `path`."""
    return _is_locked(journal_path(path))


def _is_locked(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb", buffering=0) as file:
            outcome = lock(file, shared=True)
        if outcome == "unsupported" and path.name.endswith(JOURNAL_SUFFIX):
            return abs(time.time() - path.stat().st_mtime) < LIVE_SECONDS
    except OSError:  # It has just gone, or belongs to another user.
        return False
    return outcome == "busy"


def _refuse_if_live(path: Path) -> None:
    """Refuses any part of a recording in progress, its journal, and a file that was marked as live."""
    real = Path(os.path.realpath(path))
    recording = _first_part(real.name)
    journals = (real.with_name(name) for name in _listing(real.parent) if name.endswith(JOURNAL_SUFFIX))
    own = [journal_path(real), *(each for each in journals if _first_part(each.name) == recording)]
    if any(map(_is_locked, own)) or (not WINDOWS and _is_locked(real)):
        raise InputError(
            f"{path} belongs to a recording that is still being written: choose another name, "
            "or stop that recording first"
        )


def _first_part(name: str) -> str:
    return _PART_NUMBER.sub("", name.removesuffix(JOURNAL_SUFFIX))


def _listing(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)  # noqa: PTH208 (quicker in a large folder)
    except OSError:
        return []


def check_new(path: PathLike, overwrite: bool) -> Path:
    """Refuse a path that cannot become a new file, before any work is done for it. Returns it absolute.

    `overwrite` allows an existing file, but never one that belongs to a recording in progress.
    """
    path = expanded(path)
    try:
        _check_place(path)
    except OSError as error:
        raise InputError(f"cannot create {path}: {reason(error)}; choose another name") from None
    _refuse_if_live(path)
    if os.path.lexists(path) and not overwrite:
        raise _exists(path)
    if WINDOWS and path.exists():
        _rename(path, path, path)
    return path.absolute()


def _check_place(path: Path) -> None:
    if WINDOWS and path.name != ".." and _NO_WINDOWS_NAME.search(path.name):
        raise InputError(
            f'Windows cannot give a file the name {path.name}: leave out < > : " | ? *, a final dot or space, '
            "and names such as NUL and COM1"
        )
    if path.is_dir():
        raise InputError(f"{path} is a folder: give the name of a file")
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent}: create it first")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"the folder {path.parent} cannot be written to: choose another")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file: choose another name")


def reason(error: Exception) -> str:
    """The system's words for a failure, to stand in a sentence."""
    if not isinstance(error, OSError):
        return str(error)
    if error.errno == errno.ENOSPC:
        return "no space left, the disk is full"
    if WINDOWS and is_too_long(error):
        return f"the path is too long, as Windows usually allows {_WINDOWS_PATH_LIMIT} characters"
    return (error.strerror or str(error)).lower()


def is_too_long(error: OSError) -> bool:
    """Whether the length of a path caused `error`. Windows reports that as a missing file or a bad argument."""
    if WINDOWS and error.errno in (errno.ENOENT, errno.EINVAL) and error.filename:
        path = absolute(os.fsdecode(error.filename))
        return len(str(path)) > _WINDOWS_PATH_LIMIT and path.parent.is_dir()
    return error.errno == errno.ENAMETOOLONG


@contextmanager
def new_file(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A temporary path beside `path`, with the same suffix. It becomes `path` only if all goes well."""
    with new_files([path], overwrite) as (temporary,):
        yield temporary


@contextmanager
def new_files(
    paths: Sequence[PathLike], overwrite: bool, superseded: Sequence[PathLike] = ()
) -> Iterator[list[Path]]:
    """A temporary path for each of `paths`. If all goes well they all take their names, and else none does.

    `superseded` are further old files that are removed in the same step.
    """
    places = [check_new(path, overwrite) for path in paths]
    with ExitStack() as stack:
        drafts = [stack.enter_context(draft_of(place)) for place in places]
        yield drafts
        for draft in drafts:
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
        for place in places:  # A recording may have begun meanwhile.
            check_new(place, overwrite)
        if overwrite and len(places) == 1 and not superseded:
            _rename(drafts[0], places[0], places[0])  # so that the name is never absent
            return
        with Replacement(overwrite) as replacement:
            for old in superseded:
                replacement.set_aside(check_new(old, overwrite))
            for draft, place in zip(drafts, places, strict=True):
                replacement.put(draft, place)


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """A hidden name beside `path`, with the same suffix. Whatever is left under it is removed."""
    draft = _hidden(path, "partial")
    try:
        yield draft
    finally:
        remove(draft)


class Replacement:
    """New files that have taken their names, while the old ones wait under hidden names for `keep` or `undo`.

    It is for files that grow under their final names. A `with` block ends in `undo` if it fails, else in `keep`.
    """

    def __init__(self, overwrite: bool) -> None:
        self._overwrite = overwrite
        self._new: list[Path] = []
        self._old: dict[Path, Path] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        (self.undo if failure else self.keep)()

    @property
    def replaces(self) -> bool:
        """Whether `undo` would bring back an old file."""
        return bool(self._old)

    def create(self, path: PathLike) -> Path:
        """Puts an empty file at `path`, after `check_new`. Returns it absolute, for the caller to open."""
        place = check_new(path, self._overwrite)
        with draft_of(place) as draft:
            draft.touch(exist_ok=False)
            self.put(draft, place)
        return place

    def put(self, draft: Path, path: Path) -> None:
        """Gives a closed `draft` the name `path`, which the caller has checked."""
        if self._overwrite:
            self.set_aside(path)
        try:
            os.link(draft, path)  # Unlike a rename, this fails if another program has taken the name.
        except FileExistsError:
            raise _exists(path) from None
        except OSError:  # FAT and some network drives have no links.
            if os.path.lexists(path):
                raise _exists(path) from None
            _rename(draft, path, path)
        self._new.append(path)
        remove(draft)

    def set_aside(self, path: Path) -> None:
        """Takes away an old file, if it is there, that the caller has checked."""
        if os.path.lexists(path):
            _rename(path, hidden := _hidden(path, "replaced"), path)
            self._old[path] = hidden

    def follow(self, folder: Path) -> None:
        """Takes note that the files' folder may have been renamed to `folder`."""
        if any((folder / hidden.name).exists() for hidden in self._old.values()):
            self._old = {folder / path.name: folder / hidden.name for path, hidden in self._old.items()}
            self._new = [folder / path.name for path in self._new]

    def keep(self) -> None:
        """Removes the old files for good."""
        for hidden in self._old.values():
            remove(hidden)
        self._new, self._old = [], {}

    def undo(self) -> None:
        """Removes the new files, which must be closed, and gives the old ones their names back."""
        for path in self._new:
            remove(path)
        for path, hidden in self._old.items():
            try:
                hidden.replace(path)
            except OSError as error:
                log.warning("cannot bring back the old %s from %s: %s", path, hidden, reason(error))
        self._new, self._old = [], {}


def remove(path: Path) -> bool:
    """Removes a file if it is there. If it has to stay, that gives a warning and False."""
    try:
        _when_free(lambda: path.unlink(missing_ok=True))
    except OSError as error:
        if os.path.lexists(path):
            log.warning("%s is left over (%s): it can be removed", path, reason(error))
            return False
    return True


def _rename(source: Path, target: Path, name: Path) -> None:
    try:
        _when_free(lambda: source.replace(target))
    except PermissionError:
        if not WINDOWS:
            raise
        raise InputError(
            f"{name} is open in another program, or read-only: close that program, or choose another name"
        ) from None


def _when_free(action: Callable[[], object]) -> None:
    for _ in range(_HELD_ATTEMPTS if WINDOWS else 0):
        try:
            action()
        except PermissionError:
            time.sleep(0.03)
        else:
            return
    action()


def _hidden(path: Path, purpose: str) -> Path:
    return path.with_name(f".{purpose}-{secrets.token_hex(4)}{path.suffix}")


def _exists(path: Path) -> InputError:
    return InputError(f"{path} already exists: choose another name, or overwrite it with `overwrite=True`")
