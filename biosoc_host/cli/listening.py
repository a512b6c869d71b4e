"""`biosoc record --listen`: a stream from a board that takes no commands."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from biosoc_host.addresses import choose_address
from biosoc_host.captures.declared import DeclaredSettings
from biosoc_host.device.connecting import start_engine
from biosoc_host.device.stream import Stream, Streams
from biosoc_host.driver.configuration import Configuration
from biosoc_host.engine.request import RecordingRequest
from biosoc_host.errors import InputError
from biosoc_host.files import load_profile

_NEEDS_REGISTERS = {"keep": "--keep", "dc_suppression": "--dc-suppression", "calibrations": "--calibration"}


@contextmanager
def listening(
    device: str | None,
    configuration: Configuration,
    profile: Path | None,
    addresses: Sequence[int] | None,
    request: RecordingRequest,
    reconnect: float,
    unsigned: bool,
    settings: Mapping[str, Any],
) -> Iterator[Stream]:
    """`settings` are those of `options.settings`. Here they say how the board is set, and set nothing."""
    for name, flag in _NEEDS_REGISTERS.items():
        if settings.get(name):
            raise InputError(f"{flag} needs the chips' registers, which --listen cannot reach: leave it out")
    if request.on_trigger is not None:
        raise InputError(
            "a board that only forwards dataport bytes has no trigger inputs: leave out --on-trigger"
        )
    declared = DeclaredSettings(
        load_profile(profile or configuration.profile),
        configuration,
        {"rate": settings["rate"], "gain": settings["gain"], "data_format": "unsigned" if unsigned else None},
        addresses,
        settings["preset"],
    )
    if declared.rate is None or not declared.has_gain:
        raise InputError("--listen cannot read the board's settings: state them with --rate and --gain")
    engine, _ = start_engine(choose_address(device, configuration.device), declared.profile, reconnect)
    with closing(engine), Streams(engine).joined(declared) as stream:
        yield stream
