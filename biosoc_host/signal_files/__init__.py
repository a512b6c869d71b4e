"""Signal files for the emulator's inputs. docs/guides/emulator.md describes the forms that are read."""

from pathlib import Path

from biosoc_host.errors import InputError
from biosoc_host.files import PathLike, expanded
from biosoc_host.signal_files import edf, hdf5, table, wfdb
from biosoc_host.signal_files.annotations import playable
from biosoc_host.signal_files.playback import Playback
from biosoc_host.signal_files.traces import Contents, in_volts, length_of, only_voltages
from firmware_protocol.text import context, printable

__all__ = ["Playback", "open_playback"]


def open_playback(path: PathLike) -> Playback:
    """Read an EDF, BDF, WFDB or CSV file, or one of our own recordings. Its content tells which it is."""
    path = expanded(path)
    notes: list[str] = []
    with context(f"cannot play {printable(str(path))}"):
        try:
            contents = _read(path, notes)
        except OSError as error:
            raise InputError(error.strerror or str(error)) from None
        traces = in_volts(contents.traces, notes)
        annotations = playable(contents.annotations, length_of(traces), notes)
    return Playback(traces, annotations, [f"{printable(path.name)}: {note}" for note in notes])


def _read(path: Path, notes: list[str]) -> Contents:
    if not path.exists() and (header := wfdb.find_header(path)):
        contents = wfdb.read(header, notes)
    elif (start := _first_bytes(path)) == hdf5.MAGIC:
        return hdf5.read(path, notes)  # Our own channels are voltages, whatever their labels.
    elif start in (edf.EDF_MAGIC, edf.BDF_MAGIC) or path.suffix.lower() in (".edf", ".bdf"):
        contents = edf.read(path, notes)
    elif path.suffix.lower() not in (".csv", ".tsv", ".txt") and (header := wfdb.find_header(path)):
        contents = wfdb.read(header, notes)
    else:
        contents = Contents(table.read(path, notes))
    return contents._replace(traces=only_voltages(contents.traces, notes))


def _first_bytes(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise InputError("it is not a regular file: name an EDF, BDF, WFDB, CSV or biosoc file")
    with path.open("rb") as file:
        if start := file.read(8):
            return start
    raise InputError("the file is empty")
