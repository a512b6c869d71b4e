"""NWB: counts in an ElectricalSeries, with the events and the gaps in tables of intervals."""

import io
import json
import logging
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from datetime import datetime, time
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pynwb
from hdmf.common import VectorData
from pynwb.ecephys import ElectricalSeries
from pynwb.epoch import TimeIntervals

from biosoc_host.export.metadata import Subject, text, texts
from biosoc_host.export.selection import ExportSelection, ReportProgress
from biosoc_host.interrupts import uninterrupted
from firmware_protocol.quantities import format_indices
from firmware_protocol.text import printable

_CHUNK_SAMPLES = 2**18

_log = logging.getLogger(__name__)


def write(
    selection: ExportSelection, path: Path, metadata: Mapping[str, Any], progress: ReportProgress
) -> None:
    """Write `selection` to `path`, with the subject and session of `metadata`."""
    shape = (selection.rows, len(selection.channels))
    chunk_rows = min(_CHUNK_SAMPLES // shape[1], shape[0])
    counts = pynwb.H5DataIO(
        shape=shape,
        dtype=np.dtype("<i4"),
        chunks=(chunk_rows, shape[1]),
        compression="gzip",
        compression_opts=1,
        shuffle=True,
        fletcher32=True,
    )
    content = _session(selection, metadata)
    _add_series(content, selection, counts)
    _add_annotations(content, selection)
    with _Output(path, "w+") as output, ExitStack() as stack:
        try:
            with output.guarded():
                file = stack.enter_context(h5py.File(output, "w"))
                stack.enter_context(pynwb.NWBHDF5IO(file=file, mode="w")).write(content)
            for first, volts in selection.blocks(progress, chunk_rows):
                block = np.rint(np.nan_to_num(volts) / selection.volts_per_count)
                with output.guarded():
                    counts.dataset[first : first + len(block)] = block
        finally:
            with output.guarded():
                stack.close()


class _Output(io.FileIO):
    """Keeps a write error from HDF5, which would crash on it, until the call into HDF5 is over."""

    _failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        with self._held():
            while left and not self._failure:
                left = left[super().write(left) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._held():
            super().truncate(size)
        return size or 0

    @contextmanager
    def guarded(self) -> Iterator[None]:
        try:
            with uninterrupted():
                yield
        finally:
            if self._failure:
                raise self._failure

    @contextmanager
    def _held(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failure = self._failure or error


def _session(selection: ExportSelection, metadata: Mapping[str, Any]) -> Any:
    single = {
        key: text(metadata, key) for key in ("session_id", "experiment_description", "institution", "lab")
    }
    several = {key: texts(metadata, key) for key in ("experimenter", "keywords")}
    description = [text(metadata, "session_description"), selection.description]
    return pynwb.NWBFile(
        session_description="; ".join(filter(None, description)),
        identifier=str(uuid.uuid4()),
        session_start_time=selection.start_time,
        subject=_subject(Subject.of(metadata), selection.start_time),
        notes=json.dumps(metadata, default=str, indent=2) if metadata else None,
        **{key: value for key, value in {**single, **several}.items() if value},
    )


def _subject(subject: Subject, start: datetime) -> Any:
    required = {
        "id": subject.id,
        "sex": subject.sex,
        "age": subject.age or subject.birthdate,
        "species": subject.species,
    }
    if absent := [key for key, value in required.items() if not value]:
        _log.warning(
            "NWB archives ask for the subject's %s: give each with --subject KEY=VALUE", ", ".join(absent)
        )
    fields = {
        "subject_id": subject.id,
        "sex": subject.sex,
        "age": subject.age,
        "date_of_birth": subject.birthdate and datetime.combine(subject.birthdate, time(), start.tzinfo),
        "species": subject.species,
        "description": subject.description,
    }
    given = {key: value for key, value in fields.items() if value}
    return pynwb.file.Subject(**given) if given else None


def _add_series(content: Any, selection: ExportSelection, counts: Any) -> None:
    kind = "Emulated ten-channel" if selection.recording.emulated else "Ten-channel"
    device = content.create_device(name="biosoc", description=f"{kind} ECG/EEG/EMG front end")
    groups = {
        chip: content.create_electrode_group(f"chip{chip}", f"The chip at address {chip}", "unknown", device)
        for chip in sorted({channel.chip for channel in selection.channels})
    }
    content.add_electrode_column("label", "The channel's label")
    content.add_electrode_column("kind", "The kind of signal")
    content.add_electrode_column("chip_channel", "The channel's number on its chip")
    for channel, filters in zip(selection.channels, selection.filters, strict=True):
        content.add_electrode(
            group=groups[channel.chip],
            location="unknown",
            filtering="; ".join(map(str, sorted(filters))),
            label=channel.label,
            kind=channel.kind,
            chip_channel=channel.channel,
        )
    series = ElectricalSeries(
        name="ElectricalSeries",
        description=selection.description,
        comments="Samples that were lost are 0, and are listed in invalid_times.",
        data=counts,
        electrodes=content.create_electrode_table_region(
            list(range(len(selection.channels))), "All channels"
        ),
        # In two factors, since some readers look at `conversion` alone.
        conversion=float(selection.volts_per_count.min()),
        channel_conversion=selection.volts_per_count / selection.volts_per_count.min(),
        resolution=float(selection.volts_per_count.min()),
        filtering="; ".join([*selection.source.processing, *map(str, sorted(selection.all_filters))]),
        starting_time=0.0,
        rate=float(selection.rate),
    )
    content.add_acquisition(series)


def _add_annotations(content: Any, selection: ExportSelection) -> None:
    if markers := selection.events:
        events = _intervals(
            "events",
            "Markers and triggers. Each is an instant, and is given the length of one sample.",
            start_time=("Seconds", [float(marker.onset) for marker in markers]),
            stop_time=("Seconds", [float(marker.onset + 1 / selection.rate) for marker in markers]),
            label=("The event's text", [printable(marker.label) for marker in markers]),
            source=("Where the event came from", [printable(marker.source) for marker in markers]),
        )
        content.add_time_intervals(events)
    if intervals := selection.bad_intervals:
        content.invalid_times = _intervals(
            "invalid_times",
            "Samples that are lost, clipped or uncertain.",
            start_time=("Seconds", [float(bad.first / selection.rate) for bad in intervals]),
            stop_time=("Seconds", [float(bad.end / selection.rate) for bad in intervals]),
            label=("BAD_ and the cause", [printable(bad.label) for bad in intervals]),
            channels=("The data's columns, like 0-9,12", [format_indices(bad.channels) for bad in intervals]),
        )


def _intervals(name: str, description: str, **columns: tuple[str, Sequence[object]]) -> Any:
    data = [VectorData(name=key, description=about, data=values) for key, (about, values) in columns.items()]
    return TimeIntervals(name=name, description=description, columns=data)
