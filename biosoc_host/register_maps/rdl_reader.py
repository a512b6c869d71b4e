"""A register map in SystemRDL, read by systemrdl-compiler."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from systemrdl.compiler import RDLCompiler
from systemrdl.messages import MessagePrinter, RDLCompileError, Severity
from systemrdl.node import AddressableNode, AddrmapNode, FieldNode, Node, RegNode
from systemrdl.parser import sa_systemrdl

from biosoc_host.errors import InputError
from biosoc_host.register_maps.rdl_writer import PROPERTY
from biosoc_host.register_maps.rows import MAX_ROWS, MapRow, RegisterMap
from firmware_protocol.configport import REGISTERS
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.declarations import VALUE_KEYS
from firmware_protocol.fields import Access
from firmware_protocol.locations import MAX_BITS, joined
from firmware_protocol.quantities import parse_indices, parse_integer
from firmware_protocol.text import context, parse_toml, printable, shown, table

_OWN_KEYS = ("field", "channels", "lowest_bit", "access", "meaning", "assumed", *VALUE_KEYS)


class _FirstError(MessagePrinter):
    def __init__(self, copy: Path) -> None:
        self._copy, self.text = copy, ""

    def print_message(self, severity: Severity, text: str, src_ref: Any) -> None:
        if severity >= Severity.ERROR and not self.text:
            line, path = getattr(src_ref, "line", None), Path(getattr(src_ref, "path", self._copy))
            where = f"{path.name}, " * (path != self._copy) + f"line {line}: " * bool(line)
            self.text = printable(where + " ".join(text.split())[:200])


def read(text: str, folder: Path) -> RegisterMap:
    """The last addrmap in `text`. Files that it includes are looked for in `folder`."""
    top, notes = _compile(text, folder), []
    rows: list[MapRow] = []
    for register in _registers(top):
        name = register.get_rel_path(top)
        if register.size > 1:
            notes.append(
                "registers of over 8 bits take several addresses: if not, say `default regwidth = 8;`"
            )
        for field in register.fields():
            with context(printable(f"{name}.{field.inst_name}")):
                rows.append(_row(field, register, name, bool(top.get_property("bigendian")), notes))
    rest = top.get_property(PROPERTY) if PROPERTY in top.list_properties() else None
    document = (
        table(parse_toml(rest, f"the property {PROPERTY}"), PROPERTY) if isinstance(rest, str) else None
    )
    return RegisterMap(rows, document, list(dict.fromkeys(notes)))


def _compile(text: str, folder: Path) -> AddrmapNode:
    if "<%" in text:
        raise InputError("it holds Perl code between <% and %>, which biosoc does not run: expand that first")
    # The compiler's parser in C++ raises a TypeError for some syntax errors. The one in Python is fast enough.
    sa_systemrdl.USE_CPP_IMPLEMENTATION = False
    with tempfile.TemporaryDirectory() as scratch:
        # The compiler takes only a file, and only UTF-8.
        (copy := Path(scratch) / "map.rdl").write_text(text, encoding="utf-8")
        errors = _FirstError(copy)
        # With no operation allowed, Perl in an included file fails.
        compiler = RDLCompiler(message_printer=errors, perl_safe_opcodes=[])
        try:
            compiler.compile_file(str(copy), incl_search_paths=[str(folder)])
            return compiler.elaborate().top
        except RDLCompileError as error:
            raise InputError(f"it is not valid SystemRDL: {errors.text or error}") from None
        except RecursionError:
            raise InputError("it is nested too deeply") from None
        except (ValueError, ArithmeticError, MemoryError) as error:
            raise InputError(f"the SystemRDL compiler fails on it: {shown(str(error))}") from None


def _registers(top: AddrmapNode) -> Iterator[RegNode]:
    if top.size > MAX_ROWS:  # before any array is unrolled
        raise InputError(f"it spans {shown(top.size)} addresses, and the chip has {REGISTERS}")
    node: Node
    for node in top.descendants(unroll=True):
        if isinstance(node, RegNode) and not node.is_alias:
            yield node


def _row(
    field: FieldNode, register: AddressableNode, name: str, big_endian: bool, notes: list[str]
) -> MapRow:
    def position(bit: int) -> int:
        byte = register.size - 1 - bit // 8 if big_endian else bit // 8
        return 8 * (register.absolute_address + byte) + bit % 8

    if field.width > MAX_BITS:
        raise InputError(f"it has {field.width} bits: the limit is {MAX_BITS}")
    step = -1 if field.msb >= field.lsb else 1
    stated = field.get_property(PROPERTY) if PROPERTY in field.list_properties() else None
    keys = table(parse_toml(f"own = {{{stated}}}", PROPERTY)["own"], PROPERTY, _OWN_KEYS) if stated else {}
    access = Access.RESERVED if keys.pop("access", None) == Access.RESERVED else _access(field, notes)
    reset, encode = field.get_property("reset"), field.get_property("encode")
    if access is Access.READ_ONLY:
        keys["volatile"] = field.is_volatile
    exact = "field" in keys
    return MapRow(
        name=str(keys.pop("field", field.inst_name)),
        register="" if exact else name,
        location=joined([position(bit) for bit in range(field.msb, field.lsb + step, step)]),
        reset=reset if isinstance(reset, int) else None,
        access=access,
        meaning=field.get_property("desc") or field.get_property("name", default="") or "",
        labels={
            member.value: _label(member.name, member.rdl_name, member.rdl_desc, exact)
            for member in encode or ()
        },
        channels=parse_indices(keys.pop("channels"), CHANNELS, "channel") if "channels" in keys else None,
        lowest_bit=parse_integer(keys.pop("lowest_bit")) if "lowest_bit" in keys else None,
        keys=keys,
        exact=exact,
    )


def _label(name: str, title: str | None, description: str | None, exact: bool) -> str:
    if title and (exact or re.search(r"\d", title)):
        return title
    is_quantity = description and re.fullmatch(r"x?-?\d+(\.\d+)? ?[\w/]{0,4}", description.strip())
    return description.strip() if description and is_quantity and not exact else name


def _access(field: FieldNode, notes: list[str]) -> Access:
    if not field.is_sw_writable:
        return Access.READ_ONLY
    if not field.is_sw_readable:
        notes.append(f"{shown(field.inst_name)} is write-only, and is taken to be self-clearing")
        return Access.SELF_CLEARING
    acts = any(field.get_property(name) for name in ("singlepulse", "hwclr", "onwrite", "onread"))
    return Access.SELF_CLEARING if acts else Access.READ_WRITE
