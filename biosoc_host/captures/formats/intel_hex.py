"""Intel HEX, as debuggers and hex editors export a range of memory. Records are taken in the file's order."""

import re
from collections.abc import Iterator

from biosoc_host.captures.interface import Format, bad_line, one_stream
from biosoc_host.captures.source import CaptureFile

_RECORD = re.compile(r":((?:[0-9A-Fa-f]{2}){5,260})")
_DATA = 0


def _read(file: CaptureFile) -> Iterator[bytes]:
    for first, lines in file.lines():
        data = bytearray()
        for number, line in enumerate(lines, first):
            if not line.strip():
                continue
            record = bytes.fromhex(found[1]) if (found := _RECORD.fullmatch(line.strip())) else b""
            if not record or len(record) != record[0] + 5 or sum(record) % 256:
                raise bad_line(
                    file, number, line, "is no record with the right length and checksum: export it again"
                )
            data += record[4:-1] if record[3] == _DATA else b""
        yield bytes(data)


FORMAT = Format("Intel HEX", lambda file: _RECORD.match(file.opening.lstrip()), one_stream(_read))
