"""From a file with a register map to a profile."""

import re
from collections.abc import Sequence

from biosoc_host import extras
from biosoc_host.files import PathLike, expanded, read_text
from biosoc_host.register_maps import spreadsheet
from biosoc_host.register_maps.matching import Conversion, convert
from firmware_protocol.text import context, printable


def import_map(path: PathLike, matches: Sequence[str] = ()) -> Conversion:
    """The profile for the SystemRDL or CSV file at `path`. `matches` are as in `convert`."""
    file, text = expanded(path), read_text(path, "register map")
    is_rdl = file.suffix.lower() == ".rdl" or re.search(r"(?m)^[ \t]*addrmap\b", text)
    if is_rdl:
        extras.require("systemrdl", "systemrdl")
        from biosoc_host.register_maps import rdl_reader
    with context(f"register map {path}"):
        register_map = rdl_reader.read(text, file.parent) if is_rdl else spreadsheet.read(text)
        return convert(register_map, printable(file.stem), matches)
