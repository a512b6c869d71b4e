import pytest

import biosoc_host as biosoc


@pytest.fixture
def record(tmp_path):
    """Records from the emulator with these keys and settings. Returns the open recording."""
    opened = []

    def run(keys, seconds=1.0, preset="eeg", profile=None, reconnect=60, **settings):
        path = tmp_path / f"{len(opened)}.h5"
        with biosoc.connect(f"emu:pace=free,{keys}", profile=profile, reconnect=reconnect) as device:
            device.configure(preset, **settings)
            device.record(path, seconds)
        opened.append(biosoc.open(path))
        return opened[-1]

    yield run
    for recording in opened:
        recording.close()
