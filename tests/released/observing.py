"""What a program sees of biosoc through its public names. The release ran the same code to fill `read/`."""

import json
from urllib.request import ProxyHandler, Request, build_opener

import biosoc_host as biosoc

_ATTRIBUTES = """sample_rate rows duration first_row filter_delay device emulated scale_assumed state metadata
    calibrations"""
_TABLES = {
    "channels": "label chip channel kind volts_per_count",
    "gaps": "row length chip cause",
    "events": "row label source",
    "scale_changes": "row column volts_per_count uncertain_rows",
    "clock": "row time",
    "writes": "row chip address value",
}


def as_json(value):
    return json.loads(json.dumps(value, default=lambda item: item.item()))


def read_recording(path, parts=True):
    """Its facts as JSON values, and its arrays."""
    with biosoc.open(path, parts=parts) as recording:
        facts = {name: getattr(recording, name) for name in _ATTRIBUTES.split()}
        for table, fields in _TABLES.items():
            facts[table] = [{f: getattr(row, f) for f in fields.split()} for row in getattr(recording, table)]
        facts["paths"] = [part.name for part in recording.paths]
        facts["start_time"] = recording.start_time.isoformat()
        facts["registers"] = {chip: image.hex() for chip, image in recording.registers.items()}
        return as_json(facts), {
            "counts": recording.counts(),
            "dac": recording.dac(),
            "volts": recording.volts(),
        }


def read_chips(device):
    """All registers, and the settings that no register holds."""
    return as_json(
        {
            "sample_rate": device.sample_rate,
            "registers": {chip: image.hex() for chip, image in device.snapshot().items()},
            "channels": [
                [channel.label, channel.kind, channel.dc_suppression, channel.gain]
                for chip in device.snapshot()
                for channel in (device.chips[chip].channels[number] for number in range(10))
            ],
        }
    )


def key_paths(value, prefix=""):
    """Every key of a JSON value, as in `channels[].label`."""
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, f"{prefix}[]")}
    if isinstance(value, dict):
        below = {path for key, item in value.items() for path in key_paths(item, f"{prefix}.{key}")}
        return below | {f"{prefix}.{key}" for key in value}
    return set()


def call_routes(daemon):
    """Uses each plain HTTP route once. Gives its status, and the keys or metrics of its reply."""
    calls = [
        ("POST /api/v1/recordings", {"name": "run", "duration": "10min", "pre_trigger": 0}),
        ("POST /api/v1/markers", {"label": "eyes closed", "time": None}),
        ("PATCH /api/v1/settings", {"chips": [0], "channels": [3], "gain": 160}),
        ("GET /api/v1/settings", None),
        ("PATCH /api/v1/registers", {"registers": [[0, 0x10, 1]]}),
        ("GET /api/v1/registers?chips=0&addresses=0x10,17", None),
        ("GET /api/v1/profile", None),
        ("POST /api/v1/recordings/stop", {}),
        ("GET /api/v1/recordings", None),
        ("GET /api/v1/status", None),
        ("GET /metrics", None),
    ]
    replies = {}
    for route, body in calls:
        method, path = route.split()
        request = Request(
            f"http://127.0.0.1:{daemon.port}{path}",
            None if body is None else json.dumps(body).encode(),
            {"Authorization": f"Bearer {daemon.token}"},
            method=method,
        )
        with build_opener(ProxyHandler({})).open(request, timeout=60) as reply:
            text = reply.read().decode()
        if path == "/metrics":
            keys = {line.split()[2] for line in text.splitlines() if line.startswith("# TYPE")}
        else:
            keys = key_paths(json.loads(text))
        replies[route] = {"status": reply.status, "keys": sorted(keys)}
    return replies


async def read_socket(daemon):
    """The keys of the WebSocket's first setup and first block header."""
    import aiohttp

    url, protocols = f"http://127.0.0.1:{daemon.port}/api/v1/samples", ("biosoc", f"token.{daemon.token}")
    async with aiohttp.ClientSession() as session, session.ws_connect(url, protocols=protocols) as socket:
        setup = await socket.receive_json()
        while not isinstance(block := (await socket.receive()).data, bytes):
            assert not socket.closed
    header = json.loads(block[4 : 4 + int.from_bytes(block[:4], "little")])
    return {"setup": sorted(key_paths(setup)), "block": sorted(header)}


def public_objects(folder):
    """One object of each kind that the manual describes, by name."""
    import firmware_protocol

    decoder = firmware_protocol.Decoder(chips=[0])
    packets = b"".join(bytes.fromhex(f"FF90 {n:04X}") + bytes(40) for n in (*range(50), *range(60, 100)))
    decoded = decoder.feed(packets) + decoder.flush()
    yield "Decoder", decoder
    yield "decoded block", decoded[0]
    yield "decoded gap", next(gap for block in decoded for gap in block.gaps)
    yield "biosoc_host", biosoc
    yield "firmware_protocol", firmware_protocol
    yield "Client", biosoc.Client(token="0" * 43)
    yield "Transport", biosoc.Transport
    yield "Stimulus", biosoc.Stimulus("sine", 10, 0.001)
    with biosoc.connect("emu:signal=short,pace=free") as device:
        device.configure("ecg")
        yield "Device", device
        yield "chip", device.chips[0]
        yield "chip's channel", device.chips[0].channels[0]
        yield "selection", device.select(channels="0-3")
        block, *_ = device.stream(duration=0.1)
        yield "Block", block
        yield "block's channel", block.channels[0]
        with device.start_recording(folder / "new.h5", duration=0.1) as recorder:
            yield "progress", recorder.wait()
            yield "recorder", recorder
        calibration = biosoc.calibrate_offset(device)
        yield "calibration", calibration
        yield "calibration's entry", calibration.entries[0, 3]
        yield "findings", biosoc.characterize(device, folder / "report", only=["registers"])
    with biosoc.open(folder / "new.h5") as recording:
        yield "Recording", recording
