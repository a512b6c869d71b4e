"""The header of an EDF+ or BDF+ file: fields of fixed width, in ASCII."""

import logging
import re
from collections.abc import Mapping, Sequence
from datetime import date
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from anyascii import anyascii

from biosoc_host.errors import InputError
from biosoc_host.export.edf_records import MICROSECONDS, seconds
from biosoc_host.export.edf_scale import Scale
from biosoc_host.export.metadata import Subject, text
from biosoc_host.export.selection import ExportSelection, NamedFilter, passband
from firmware_protocol.text import shown

_LABEL = 16
_RESERVED_LABELS = ("edf annotations", "bdf annotations", "status", "trigger")
"""Readers take the first two for text, and MNE takes the others for trigger codes with no scale."""
_SIGNAL_WIDTHS = (_LABEL, 80, 8, 8, 8, 8, 8, 80, 8, 32)
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_SPELLINGS = str.maketrans({"μ": "u"})

_log = logging.getLogger(__name__)


class Flavour(NamedTuple):
    """What differs between EDF and BDF."""

    name: str
    version: bytes
    sample_bytes: int

    @property
    def bits(self) -> int:
        """In a sample."""
        return 8 * self.sample_bytes


EDF = Flavour("EDF", b"0       ", 2)
BDF = Flavour("BDF", b"\xffBIOSEMI", 3)


def short_labels(labels: Sequence[str]) -> list[str]:
    """Labels of up to 16 ASCII characters that all differ. Those that fit already stay as they are."""
    taken = set(labels)
    result = []
    for label in labels:
        short = stem = _ascii(label).replace("@@", "@_")[:_LABEL].strip(" @") or "channel"
        numbers = count(1)
        while short.lower() in _RESERVED_LABELS or (short != label and short in taken):
            suffix = f"~{next(numbers)}"
            short = stem[: _LABEL - len(suffix)] + suffix
        if short != label:
            _log.warning("channel %s is called %s in this format", shown(label), shown(short))
        taken.add(short)
        result.append(short)
    return result


def identification(selection: ExportSelection, metadata: Mapping[str, Any]) -> bytes:
    """The fields for the patient, the recording, and its start on the local clock."""
    subject, start = Subject.of(metadata), selection.start_time
    if not 1985 <= start.year <= 2084:
        raise InputError(f"EDF and BDF hold dates from 1985 to 2084, not {start.year}: export to NWB or CSV")
    sex = subject.sex if subject.sex in ("F", "M") else ""
    equipment = "biosoc_EMULATED" if selection.recording.emulated else "biosoc"
    session, experimenter = _word(metadata, "session_id", 20), _word(metadata, "experimenter", 20)
    patient = [_subfield(subject.id, 32), sex or "X", _date(subject.birthdate), _subfield(subject.name, 32)]
    return _fields(
        (" ".join(patient), 80),
        (f"Startdate {_date(start)} {session} {experimenter} {equipment}", 80),
        (f"{start:%d.%m.%y}", 8),
        (f"{start:%H.%M.%S}", 8),
    )


def layout(
    flavour: Flavour,
    selection: ExportSelection,
    labels: Sequence[str],
    scales: Sequence[Scale],
    record_rows: int,
    annotation_bytes: int,
) -> bytes:
    """The rest of the header: the records, and the signals in each."""
    limit, remarks = 2 ** (flavour.bits - 1), selection.remarks
    signals: list[tuple[object, ...]] = []
    for label, channel, scale, filters in zip(
        labels, selection.channels, scales, selection.filters, strict=True
    ):
        prefiltering, transducer = _with_remarks(
            [_prefiltering(filters), f"{channel.kind.upper()} {channel.label}"], remarks
        )
        ranges = f"{scale.physical_min:f}", f"{scale.physical_max:f}", scale.digital_min, scale.digital_max
        signals.append((label, transducer, "uV", *ranges, prefiltering, record_rows, ""))
    samples = annotation_bytes // flavour.sample_bytes
    signals.append((f"{flavour.name} Annotations", "", "", -1, 1, -limit, limit - 1, "", samples, ""))
    return _fields(
        (256 * (len(signals) + 1), 8),
        (f"{flavour.name}+C", 44),
        (-(-selection.rows // record_rows), 8),
        (seconds(int(record_rows / selection.rate * MICROSECONDS)), 8),
        (len(signals), 4),
        *((signal[index], width) for index, width in enumerate(_SIGNAL_WIDTHS) for signal in signals),
    )


def _prefiltering(filters: set[NamedFilter]) -> str:
    """The corners as readers parse them, and then every filter's name."""
    notch = next((entry.hertz for entry in filters if entry.kind == "notch"), None)
    corners = [
        f"{key}:{np.format_float_positional(hertz, 3, fractional=False, trim='-')}Hz"
        if hertz
        else f"{key}:DC"
        for key, hertz in zip(("HP", "LP", "N"), (*passband(filters), notch), strict=True)
        if hertz or key == "HP"
    ]
    return " ".join([*corners, *sorted({entry.name for entry in filters}, key=str.lower)])


def _with_remarks(fields: Sequence[str], remarks: Sequence[str]) -> list[str]:
    """Each remark goes into the first of these fields of 80 characters that has room for it."""
    fields = [_ascii(field)[:80] for field in fields]
    for remark in map(_ascii, remarks):
        for index, field in enumerate(fields):
            if len(longer := f"{field}; {remark}") <= 80:
                fields[index] = longer
                break
    return fields


def _fields(*fields: tuple[object, int]) -> bytes:
    for value, width in fields:
        if len(str(value)) > width:
            raise InputError(f"{shown(value)} does not fit {width} characters of the header: export to NWB")
    return "".join(str(value).ljust(width) for value, width in fields).encode("ascii")


def _ascii(words: str) -> str:
    """Transliterated. A line end or a control character becomes an underscore."""
    return re.sub("[^ -~]", "_", anyascii(words.translate(_SPELLINGS)))


def _word(metadata: Mapping[str, Any], key: str, width: int) -> str:
    return _subfield(text(metadata, key), width)


def _subfield(words: str, width: int) -> str:
    word = _ascii(words).replace(" ", "_")
    if not words.isascii():
        _log.warning("%s is written as %s, since the header holds only ASCII", shown(words), shown(word))
    if len(word) > width:
        _log.warning("%s is cut to %d characters in the header", shown(words), width)
    return word[:width] or "X"


def _date(day: date | None) -> str:
    # Not strftime, whose months follow the locale.
    return f"{day.day:02}-{_MONTHS[day.month - 1]}-{day.year:04}" if day else "X"
