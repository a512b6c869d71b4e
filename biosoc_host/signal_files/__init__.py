"""Signal files for the emulator's inputs. docs/signal-files.md describes the forms that are read."""

from pathlib import Path

from biosoc_host.emulator.player import Playback
from biosoc_host.errors import InputError
from biosoc_host.files import PathLike
from biosoc_host.signal_files import edf, hdf5, table, wfdb
from biosoc_host.signal_files.traces import Trace, in_volts
from firmware_protocol.text import context, printable

__all__ = ["Playback", "open_playback"]


def open_playback(path: PathLike) -> Playback:
    """Read an EDF, BDF, WFDB or CSV file, or one of our own recordings. Its content tells which it is."""
    path = Path(path)
    notes: list[str] = []
    with context(f"cannot play {printable(str(path))}"):
        try:
            traces = in_volts(_read(path, notes), notes)
        except OSError as error:
            raise InputError(error.strerror or str(error)) from None
    return Playback(traces, [f"{printable(path.name)}: {note}" for note in notes])


def _read(path: Path, notes: list[str]) -> list[Trace]:
    if not path.exists() and (header := wfdb.find_header(path)):
        return wfdb.read(header, notes)
    if path.exists() and not path.is_file():
        raise InputError("it is not a regular file: name an EDF, BDF, WFDB, CSV or biosoc file")
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise InputError("the file is empty")
    if start == hdf5.MAGIC:
        return hdf5.read(path, notes)
    if start in (edf.EDF_MAGIC, edf.BDF_MAGIC) or path.suffix.lower() in (".edf", ".bdf"):
        return edf.read(path, notes)
    if path.suffix.lower() not in (".csv", ".tsv", ".txt") and (header := wfdb.find_header(path)):
        return wfdb.read(header, notes)
    return table.read(path, notes)
