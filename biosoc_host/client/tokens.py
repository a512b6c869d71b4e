"""The secret that lets a client in. Each port has its own, in a file that only its owner reads."""

import logging
import os
import re
import secrets
import stat
import sys
import tempfile
from pathlib import Path

from biosoc_host.client.errors import DaemonError

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
DEFAULT_PORT = 8737
TOKEN = re.compile(r"[A-Za-z0-9_-]{32,128}")


def token_path(port: int) -> Path:
    """The file of the token for `port`."""
    state = (
        os.environ.get("XDG_STATE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".local" / "state"
    )
    return Path(state) / "biosoc" / f"daemon-{port}.token"


def read_token(port: int) -> str:
    """The token of this user's daemon on `port`."""
    path = token_path(port)
    try:
        with path.open("rb") as file:
            token = file.read(1024).decode("ascii", "replace").strip()
    except FileNotFoundError:
        raise DaemonError(
            f"no daemon of yours has run on port {port}, as there is no {path}: "
            "start one with biosoc daemon, or give the right port"
        ) from None
    if not TOKEN.fullmatch(token):
        raise DaemonError(f"{path} does not hold a token: restart the daemon, which makes a new one")
    return token


def provide_token(port: int) -> str:
    """The port's token, which outlives a restart so that open pages and scripts carry on.

    Call this only while holding the port, or it could replace the token of a daemon that is running.
    """
    path = token_path(port)
    if path.exists():
        try:
            if _is_private(path):
                return read_token(port)
            log.warning("others could read %s, so it gets a new token", path)
        except DaemonError:
            log.warning("%s is damaged, so it gets a new token", path)
    token = secrets.token_urlsafe(32)
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    descriptor, draft = tempfile.mkstemp(dir=path.parent)  # private from its first instant
    try:
        with os.fdopen(descriptor, "w") as file:
            file.write(token + "\n")
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)
    return token


def _is_private(path: Path) -> bool:
    if sys.platform == "win32":
        private = True  # Windows has no such mode bits, and keeps a user's profile private
    else:
        facts = path.lstat()
        private = stat.S_ISREG(facts.st_mode) and facts.st_uid == os.getuid() and not facts.st_mode & 0o077
    return private
