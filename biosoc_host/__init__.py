"""Host driver for a ten-channel ECG/EEG/EMG chip. Start with `connect` or `open`.

Only the names in `__all__` are public, and of their members those that the manual lists.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from biosoc_host.version import __version__

if TYPE_CHECKING:
    from biosoc_host.bench.characterization import characterize
    from biosoc_host.bench.cmrr import calibrate_cmrr
    from biosoc_host.bench.offsets import calibrate_offset
    from biosoc_host.bench.stimulus import Stimulus
    from biosoc_host.client.client import Client
    from biosoc_host.device.connecting import connect
    from biosoc_host.device.device import Device
    from biosoc_host.errors import BiosocError, DeviceError, InputError, RecordingError
    from biosoc_host.model import Block
    from biosoc_host.reading.recording import Recording
    from biosoc_host.reading.recording import open_recording as open
    from biosoc_host.transport.port import Transport

__all__ = [
    "BiosocError",
    "Block",
    "Client",
    "Device",
    "DeviceError",
    "InputError",
    "Recording",
    "RecordingError",
    "Stimulus",
    "Transport",
    "__version__",
    "calibrate_cmrr",
    "calibrate_offset",
    "characterize",
    "connect",
    "open",
]

# Imported on first use, so that `biosoc --help` does not wait for NumPy.
_HOMES = {
    "BiosocError": "errors:BiosocError",
    "Block": "model:Block",
    "Client": "client.client:Client",
    "Device": "device.device:Device",
    "DeviceError": "errors:DeviceError",
    "InputError": "errors:InputError",
    "Recording": "reading.recording:Recording",
    "RecordingError": "errors:RecordingError",
    "Stimulus": "bench.stimulus:Stimulus",
    "Transport": "transport.port:Transport",
    "calibrate_cmrr": "bench.cmrr:calibrate_cmrr",
    "calibrate_offset": "bench.offsets:calibrate_offset",
    "characterize": "bench.characterization:characterize",
    "connect": "device.connecting:connect",
    "open": "reading.recording:open_recording",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module, attribute = _HOMES[name].split(":")
        return getattr(importlib.import_module(f"{__name__}.{module}"), attribute)

    def __dir__() -> list[str]:
        return list(__all__)
