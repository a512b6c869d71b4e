"""The Python reference, as Markdown from the docstrings. `PUBLIC` is the list of what programs may rely on."""

import pkgutil
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import griffe

_ROOT = Path(__file__).parents[1]


class Entry(NamedTuple):
    """A public function, or a class with its public members."""

    title: str
    """The name to import, or a plain description for an object that is only ever returned."""
    path: str
    members: str = ""


def _ours(title: str, path: str, members: str = "") -> Entry:
    return Entry(title, f"biosoc_host.{path}", members)


PUBLIC = {
    "Acquiring": [
        _ours("connect", "connect"),
        _ours(
            "Device",
            "Device",
            "address emulated sample_rate streaming chips configure select snapshot restore preserved "
            "stream record start_recording mark clock rezero close",
        ),
        _ours("A chip", "driver.views.ChipSettings", "address channels registers"),
        _ours("A chip's channel", "driver.views.ChannelSettings", "label kind dc_suppression"),
        _ours("A selection", "driver.views.Selection", "get set"),
        _ours("A recorder", "device.recorder.Recorder", "running progress stop wait"),
        _ours(
            "A recorder's progress",
            "engine.messages.Progress",
            "paths rows seconds size gaps lost_rows causes seconds_left flags clipped first_row end_reason",
        ),
        _ours("Block", "Block", "row end samples dac channels sample_rate gaps events volts"),
        _ours("Transport", "Transport", "read write close"),
    ],
    "Reading": [
        _ours("open", "open"),
        _ours(
            "Recording",
            "Recording",
            "path paths sample_rate rows duration start_time time_zone first_row filter_delay device emulated "
            "scale_assumed state end_reason channels gaps events scale_changes offset_steps clipped bad_spans "
            "clock registers writes profile metadata calibrations "
            "volts counts dac view envelope beats hrv average to_mne local_time close",
        ),
        _ours("A view", "reading.view.RecordingView", "labels rate rows volts bad_spans"),
        _ours("An envelope", "storage.envelope.Envelope", "edges low high"),
        _ours("An HRV report", "dsp.hrv_report.HrvReport", "channel beats reasons whole sections"),
        _ours(
            "A section of an HRV report",
            "dsp.hrv_report.HrvSection",
            "label start stop beats used left_out marked_seconds figures",
        ),
        _ours(
            "A section's figures",
            "dsp.hrv.Variability",
            "heart_rate sdnn_ms rmssd_ms pnn50 lf_ms2 hf_ms2 lf_hf",
        ),
        _ours(
            "An average", "dsp.average.Average", "events labels times volts noise count left_out rejections"
        ),
    ],
    "Records": [
        _ours("A column", "model.Channel", "label chip channel kind volts_per_count"),
        _ours("An event", "model.Event", "row label source"),
        _ours("A bad span", "model.BadSpan", "row length column cause"),
        _ours("A change of scale", "model.ScaleChange", "row column volts_per_count uncertain_rows"),
        _ours("An offset step", "model.OffsetStep", "row column volts time_constant uncertain_rows"),
        _ours("A register write", "model.RegisterWrite", "row chip address value"),
        _ours("A clock point", "model.ClockPoint", "row time"),
    ],
    "The daemon's client": [
        _ours(
            "Client",
            "Client",
            "url status start stop cancel resume recordings mark rezero settings configure stream",
        ),
    ],
    "The bench": [
        _ours("calibrate_cmrr", "calibrate_cmrr"),
        _ours("calibrate_offset", "calibrate_offset"),
        _ours("characterize", "characterize"),
        _ours("Stimulus", "Stimulus", "kind frequency amplitude channels"),
        _ours("A calibration", "driver.calibration.Calibration", "entries failures save"),
        _ours("A calibration's entry", "driver.calibration.Entry", "value measured"),
        _ours("Findings of a characterisation", "bench.findings.Findings", "passed summary"),
    ],
    "Errors": [_ours(name, name) for name in ("BiosocError", "InputError", "DeviceError", "RecordingError")],
    "The packet decoder": [
        Entry(f"firmware_protocol.{name}", f"firmware_protocol.{name}", members)
        for name, members in {
            "Decoder": "chips other_chips diagnoses feed flush",
            "Block": "row end samples dac gaps",
            "Gap": "row length chip cause",
            "MISSING": "",
            "MISSING_DAC": "",
        }.items()
    ],
}
_CONSTRUCTED = ("Client", "Decoder")
_INTRODUCTION = """# Python

What this page lists is public, and will keep working. Anything else, and every submodule, may change. Names are in
`biosoc_host` unless they say otherwise. An object with a plain title, like "A recorder", is only ever returned to you.
Warnings go to the `biosoc_host` logger. For examples, see [Scripting](../guides/scripting.md)."""


class UndocumentedError(Exception):
    """A public name lacks a docstring, or its docstring lacks a parameter."""


def markdown() -> str:
    """The whole page. Raises `UndocumentedError` rather than leave a hole in it."""
    loader = griffe.GriffeLoader(search_paths=[_ROOT], docstring_parser="google")
    for package in ("firmware_protocol", "biosoc_host"):
        loader.load(package)
    paragraphs = [_INTRODUCTION]
    for heading, entries in PUBLIC.items():
        paragraphs.append(f"## {heading}")
        for entry in entries:
            paragraphs += _section(entry, loader.modules_collection[entry.path])
    return "\n\n".join(paragraphs)


def _section(entry: Entry, item: griffe.Alias) -> Iterator[str]:
    name = entry.path.rpartition(".")[2]
    yield f"### {entry.title}"
    if item.is_function or name in _CONSTRUCTED:
        yield from _call(name, item)
    else:
        yield from _description(item)
    members = [item.all_members[member] for member in entry.members.split()]
    if attributes := [(each.name, " ".join(_description(each))) for each in members if each.is_attribute]:
        yield _table("Attribute", attributes)
    for method in members:
        if method.is_function:
            yield f"#### {name}.{method.name}"
            yield from _call(method.name, method)


def _call(name: str, item: griffe.Object | griffe.Alias) -> Iterator[str]:
    """A signature and its description, in which every parameter must occur."""
    words: list[str] = []
    description = list(_description(item))
    for parameter in item.parameters:  # type: ignore[union-attr]
        if parameter.name == "self":
            continue
        if not any(re.search(rf"`\**{parameter.name}`", text) for text in description):
            raise UndocumentedError(f"the docstring of {item.path} does not describe `{parameter.name}`")
        if parameter.kind is griffe.ParameterKind.keyword_only and "*" not in words:
            words.append("*")
        if parameter.kind is griffe.ParameterKind.var_keyword:
            words.append(f"**{parameter.name}")
        else:
            words.append(parameter.name + _default(parameter))
    yield f"`{name}({', '.join(words)})`"
    yield from description


def _default(parameter: griffe.Parameter) -> str:
    if isinstance(parameter.default, griffe.ExprName):  # A private constant, whose name would tell nothing.
        return f"={pkgutil.resolve_name(parameter.default.canonical_path)!r}"
    return "" if parameter.default is None else f"={parameter.default}"


def _description(item: griffe.Object | griffe.Alias) -> Iterator[str]:
    if item.docstring is None:
        raise UndocumentedError(f"{item.path} is public, and has no docstring")
    for section in item.docstring.parse(warnings=False):
        if isinstance(section, griffe.DocstringSectionParameters):
            yield _table("Argument", [(each.name, each.description) for each in section.value])
        elif isinstance(section, griffe.DocstringSectionReturns):
            yield "Returns: " + " ".join(each.description for each in section.value)
        elif isinstance(section, griffe.DocstringSectionRaises):
            yield _table("Raises", [(str(each.annotation), each.description) for each in section.value])
        else:
            yield re.sub(r"docs/(\w+/([\w-]+\.md))", r"[\2](../\1)", section.value)


def _table(title: str, rows: list[tuple[str, str]]) -> str:
    lines = [f"| `{name}` | {' '.join(meaning.split())} |" for name, meaning in rows]
    return "\n".join([f"| {title} | Meaning |", "|---|---|", *lines])
