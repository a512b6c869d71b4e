"""The folder of recordings, and the names that clients may give to files in it."""

import logging
import os
import re
import shutil
import unicodedata
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from biosoc_host.client import limits
from biosoc_host.client.errors import ConflictError
from biosoc_host.errors import BiosocError, InputError
from biosoc_host.files import expanded
from biosoc_host.storage.recovery import needs_recovery, recover
from firmware_protocol.text import shown

log = logging.getLogger(__name__)

_NAME_BYTES = 200
"""Most file systems allow 255, and the parts and the journal of a recording add to its name."""
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com[\d¹²³]|lpt[\d¹²³]) *(\..*)?", re.IGNORECASE)


def file_name(name: str) -> str:
    """`name` with `.h5`. It is the name of a plain file in the folder on every system, or it is refused."""
    stem = name[:-3] if name.lower().endswith(".h5") else name
    if len(stem) > limits.NAME or len(stem.encode(errors="replace")) > _NAME_BYTES:
        raise InputError(
            f"the name {shown(name)} is too long: "
            f"the limit is {limits.NAME} characters or {_NAME_BYTES} bytes"
        )
    plain = all(unicodedata.category(letter)[0] in "LMN" or letter in " ._-+,=()" for letter in stem)
    if not plain or not stem[:1].isalnum() or stem[-1] in ". " or _WINDOWS_DEVICE.fullmatch(stem):
        raise InputError(
            f"{shown(name)} cannot name a recording: give a plain file name without a folder, "
            "from letters, digits, spaces and ._-+,=() with a letter or digit first"
        )
    return f"{stem}.h5"


class Folder:
    """The folder at `path`, in which the daemon records."""

    def __init__(self, path: Path) -> None:
        self.path = expanded(path).resolve()
        self.recovered: list[Path] = []
        """The recordings that `prepare` found left open."""

    def prepare(self) -> None:
        """Make the folder if need be, and recover the recordings that a crash left open."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {self.path}: {error.strerror}") from None
        if not os.access(self.path, os.W_OK | os.X_OK):
            raise InputError(
                f"cannot write in the folder {self.path}: choose another, or change its permissions"
            )
        for path in self._recordings():
            try:
                if needs_recovery(path):
                    recover(path)
                    self.recovered.append(path)
                    log.warning("recovered %s, which a crash had left open", path.name)
            except (BiosocError, OSError) as error:
                log.warning("left %s as it is: %s", path.name, error)

    def make_again_if_gone(self) -> None:
        """Make the folder if it is gone, but none above it: their absence may mean an unmounted drive."""
        if not os.path.lexists(self.path) and os.access(self.path.parent, os.W_OK):
            self.path.mkdir(exist_ok=True)
            log.warning("the folder %s was gone, and has been made again", self.path)

    def new_path(self, name: str | None, prefix: str = "", moment: float | None = None) -> Path:
        """A path that is free. Without a name, it is `prefix` and the date and time: now, or at `moment`."""
        if name is None:
            when = datetime.now() if moment is None else datetime.fromtimestamp(moment)
            return self._numbered(f"{prefix}{when:%Y-%m-%d_%H-%M-%S}")
        path = self.path / file_name(name)
        if os.path.lexists(path):
            raise ConflictError(
                f"{path.name} already exists, and the daemon never overwrites: choose another name"
            )
        return path

    def free_name(self, name: str | None) -> str | None:
        """`name`, or if that is taken NAME_2 and so on."""
        return name and self._numbered(file_name(name).removesuffix(".h5")).name

    def free_bytes(self) -> int | None:
        """The room on its disk. None if the folder is gone."""
        try:
            return shutil.disk_usage(self.path).free
        except OSError:
            return None

    def listing(self) -> list[dict[str, Any]]:
        """The name and size of each `.h5` file."""
        return [{"file": path.name, "bytes": path.stat().st_size} for path in self._recordings()]

    def _numbered(self, stem: str) -> Path:
        paths = (self.path / f"{stem}{f'_{number}' * (number > 1)}.h5" for number in count(1))
        return next(path for path in paths if not os.path.lexists(path))

    def _recordings(self) -> list[Path]:
        return sorted(path for path in self.path.glob("*.h5") if path.is_file())
