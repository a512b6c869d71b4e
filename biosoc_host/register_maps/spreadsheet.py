"""A register map in a spreadsheet's CSV: a row for each field, or a row for each register and a column for each bit."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from biosoc_host.driver.bank import parse_address
from biosoc_host.driver.csv_rows import Row, check_radix, find_columns, heading, marked, read_rows
from biosoc_host.errors import InputError
from biosoc_host.register_maps.code_lists import is_binary, parse_code, parse_pairs, parse_values
from biosoc_host.register_maps.rows import MapRow, RegisterMap, identifier
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.fields import Access, BitRange
from firmware_protocol.locations import moved, parse_bits
from firmware_protocol.quantities import parse_indices, parse_integer
from firmware_protocol.text import context, shown

_TITLES = {
    "address": ("address", "addr", "register address", "reg addr", "address offset", "offset"),
    "field": ("field", "field name", "bit field", "bitfield", "bit name", "setting", "signal"),
    "register": ("register", "register name", "reg", "reg name"),
    "name": ("name",),
    "bits": ("bits", "bit", "bit range", "bit position", "position"),
    "msb": ("msb",),
    "lsb": ("lsb", "bit offset", "start bit", "shift", "offset"),
    "mask": ("mask", "bit mask", "bitmask"),
    "width": ("width", "bit width", "size", "length"),
    "reset": ("reset", "reset value", "default", "default value", "por", "init"),
    "access": ("access", "type", "r w", "rw", "sw"),
    "meaning": ("description", "meaning", "desc", "function", "comment", "notes"),
    "values": ("values", "encoding", "enum", "options", "range"),
    "unit": ("unit", "units"),
    "channel": ("channel", "channels", "ch"),
    "stride": ("stride",),
}
_ACCESS = {
    Access.READ_WRITE: ("", "rw", "wr", "read_write", "r_w"),
    Access.READ_ONLY: ("r", "ro", "rc", "read", "read_only", "r_o"),
    Access.RESERVED: ("reserved", "rsvd", "res"),
    Access.SELF_CLEARING: (
        *("sc", "rwsc", "rw_sc", "r_w_sc", "self_clearing", "pulse", "w1c", "rw1c", "r_w1c", "w1s", "w1p"),
        *("w", "wo", "write_only"),
    ),
}
_PLACES = {"bits", "msb", "lsb", "mask"}
_MAX_CELL = 4000


def read(text: str) -> RegisterMap:
    """The map in a CSV file's `text`. Rows above the titles are ignored."""
    rows = read_rows(text)
    for index, titles in enumerate(rows):
        columns = find_columns(titles, _TITLES)
        if "address" not in columns and "register" in columns and columns.keys() & {"field", "name"}:
            columns["address"] = columns.pop("register")
        if columns.get("lsb", -1) == columns.get("address"):  # Its only "offset" is the address.
            del columns["lsb"]
        if "address" in columns and columns.keys() & {"field", "name", "register"}:
            return _RegisterTable(titles, columns).read(rows[index + 1 :])
    raise InputError("no row of titles was found: begin with one like address,field,bits,reset,access,values")


class _RegisterTable:
    def __init__(self, titles: Row, columns: dict[str, int]) -> None:
        self._titles, self._columns = titles, columns
        self._grid = {
            int(match[1]): column
            for column, title in enumerate(titles.cells)
            if (match := re.fullmatch(r"(?:bit ?|b|d)?([0-7])", heading(title)))
        }
        if "name" in columns:
            columns.setdefault("register" if "field" in columns or self._grid else "field", columns["name"])
        self._notes: list[str] = []
        if not self._grid and not columns.keys() & _PLACES:
            self._notes.append("no column is titled Bits, so each row is taken to be a whole register")
        self._register_resets: dict[int, int | None] = {}
        """From the rows that only introduce a register."""
        self._other_resets: list[str] = []
        """Those that are not binary."""

    def _cell(self, row: Row, key: str) -> str:
        if len(text := row.cell(self._columns.get(key))) > _MAX_CELL:
            raise InputError(f"line {row.line} has a cell of over {_MAX_CELL} characters")
        return (
            ""
            if text in ("-", "–") and key != "field"
            else marked(text, self._titles.cell(self._columns.get(key)))
        )

    def read(self, rows: Sequence[Row]) -> RegisterMap:
        check_radix([self._cell(row, "address") for row in rows], "address")
        found: list[MapRow] = []
        address = register = ""
        for row in rows:
            if sum(map(bool, row.cells)) == 1 and not self._cell(row, "address")[:1].isdigit():
                continue  # The title of a group of registers.
            # A spreadsheet saves merged cells as one that is filled and others that are empty.
            if self._cell(row, "address") not in ("", address):
                address, register = self._cell(row, "address"), ""
            register = self._cell(row, "register") or register
            with context(f"line {row.line}"):
                fields = self._bit_columns if self._grid else self._one_field
                for first in fields(row, parse_address(address), register):
                    found += self._for_channels(row, first)
        check_radix(self._other_resets, "reset")
        return RegisterMap(found, notes=self._notes)

    def _one_field(self, row: Row, address: int, register: str) -> Iterator[MapRow]:
        name, bits = self._cell(row, "field" if "field" in self._columns else "register"), self._bits(row)
        if not name and not bits:
            self._register_resets[address] = self._reset(row, 8)
            return
        if not bits and self._columns.keys() & _PLACES:
            raise InputError(f"{shown(name)} has no bits: write them like 3 or 7:4")
        part = BitRange(address, *parse_bits(bits or "7:0"))
        meaning, listed = self._cell(row, "meaning"), self._cell(row, "values")
        labels, keys = parse_values(listed, part.width) if listed else (parse_pairs(meaning, part.width), {})
        if unit := self._cell(row, "unit"):
            keys["unit"] = unit
        reset, whole = self._reset(row, part.width), self._register_resets.get(address)
        yield MapRow(
            name,
            register,
            (part,),
            (whole & part.mask) >> part.low if reset is None and whole is not None else reset,
            self._access(row, name),
            meaning,
            labels,
            keys,
        )

    def _bits(self, row: Row) -> str:
        bits, msb, lsb, width = (self._cell(row, key) for key in ("bits", "msb", "lsb", "width"))
        if not (bits or msb or lsb) and (mask := self._cell(row, "mask")):
            return _masked_bits(mask)
        if bits.isdigit() and width and parse_integer(width) != 1:
            raise InputError(
                f"bit {shown(bits)} has a width of {shown(width)}: write the bits like 7:4, "
                "or title the column LSB or MSB"
            )
        if not bits and msb and not lsb:
            lsb = str(parse_integer(msb) - parse_integer(width or 1) + 1)
        if not bits and lsb:
            bits = f"{msb or parse_integer(lsb) + parse_integer(width or 1) - 1}:{lsb}"
        if as_time := re.fullmatch(r"0?(\d):0(\d)(?::00)?(?: AM)?", bits):  # Spreadsheets make 07:04 of 7:4.
            return f"{as_time[1]}:{as_time[2]}"
        if re.search(r"[89]|[1-9]\d", bits):
            raise InputError(
                f"bits {shown(bits)} are not in a register of 8: give each register its own row, "
                "with names like dac_value[11:8] and dac_value[7:0]"
            )
        return bits

    def _bit_columns(self, row: Row, address: int, register: str) -> Iterator[MapRow]:
        reset = self._reset(row, 8)
        runs: list[tuple[str, int, int]] = []
        for bit, column in sorted(self._grid.items(), reverse=True):
            name = row.cell(column)
            if runs and _continues(runs[-1][0], runs[-1][1] - bit, name):
                name, high, _ = runs.pop()
                runs.append((name, high, bit))
            else:
                runs.append((name, bit, bit))
        for name, high, low in runs:
            part = BitRange(address, high, low)
            if re.search("[A-Za-z]", name) and name.lower() != "x":
                code = None if reset is None else (reset & part.mask) >> low
                yield MapRow(name, register, (part,), code, self._access(row, name))

    def _reset(self, row: Row, width: int) -> int | None:
        if (text := self._cell(row, "reset")).lower() in ("", "x", "n/a", "?"):
            return None
        with context("reset"):
            code = parse_code(text, width)
        self._other_resets += [text] * (not is_binary(text, width))
        if not 0 <= code < 1 << width:
            raise InputError(f"the reset {shown(text)} does not fit in {width} bits: give the field's code")
        return code

    def _access(self, row: Row, name: str) -> Access:
        word = identifier(self._cell(row, "access"))
        if word in ("w", "wo", "write_only"):
            self._notes.append(f"{shown(name)} is write-only, and is taken to be self-clearing")
        for access, words in _ACCESS.items():
            if word in words:
                return access
        raise InputError(
            f"the access {shown(self._cell(row, 'access'))} is unknown: write RW, RO, SC or reserved"
        )

    def _for_channels(self, row: Row, first: MapRow) -> list[MapRow]:
        stride, channels = self._cell(row, "stride"), self._cell(row, "channel")
        if stride:
            step = 8 * parse_integer(stride)
            return [
                replace(first, location=moved(first.location, step * n), channels=(n,))
                for n in range(CHANNELS)
            ]
        # A map may count its channels from 1.
        return [
            replace(first, channels=parse_indices(channels, CHANNELS + 1, "channel"))
            if channels.lower() not in ("", "all")
            else first
        ]


def _masked_bits(text: str) -> str:
    mask = parse_code(text, 8)
    if not (run := re.fullmatch("1+(0*)", f"{mask:b}")) or mask > 0xFF:
        raise InputError(f"the mask {shown(text)} is no run of bits in a register: write it like 0x30")
    return f"{mask.bit_length() - 1}:{len(run[1])}"


def _continues(name: str, bits_below: int, cell: str) -> bool:
    """Whether `cell` repeats `name`, or is an empty part of a merged cell like MODE[2:0]."""
    span = re.search(r"(\d\d?):(\d\d?)", name)
    return cell == name or bool(not cell and span and bits_below <= int(span[1]) - int(span[2]))
