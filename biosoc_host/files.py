"""Reading users' small files, and making new files without harming old ones."""

import logging
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from biosoc_host.errors import InputError
from firmware_protocol.profile import Profile, default_profile
from firmware_protocol.quantities import format_size
from firmware_protocol.text import MAX_TEXT, WINDOWS_1252, decode_text, encoding_of

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]


def expanded(path: PathLike) -> Path:
    """`path` with a leading `~` replaced by the home folder."""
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


def check_new(path: PathLike, overwrite: bool) -> Path:
    """Refuse a path that cannot become a new file, before any work is done for it. Returns it absolute."""
    path = expanded(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder: give the name of a file")
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent}: create it first")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"the folder {path.parent} cannot be written to: choose another")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file: choose another name")
    if os.path.lexists(path) and not overwrite:
        raise _exists(path)
    return path.absolute()


@contextmanager
def new_file(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A temporary path beside `path`, with the same suffix. It becomes `path` only if all goes well."""
    path = check_new(path, overwrite)
    temporary = path.with_name(f".partial-{secrets.token_hex(4)}{path.suffix}")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if not overwrite:
            _claim(temporary, path)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _claim(temporary: Path, path: Path) -> None:
    """Take the name, unless another program took it while we were writing."""
    try:
        os.link(temporary, path)
    except FileExistsError:
        raise _exists(path) from None
    except OSError:  # FAT and some network drives have no links.
        check_new(path, overwrite=False)


def _exists(path: Path) -> InputError:
    return InputError(f"{path} already exists: choose another name, or overwrite it with --force")
