import mne
import pytest

import biosoc_host as biosoc

RAMP = "emu:signal=ramp,pace=free"
CLEAN = """\
preset = "eeg"
rate = 1000
cmrr_trim = 31

[chip.1.channel.1]
label = "Fp1 µ"
gain = 80
frontend_bias = 5

[chip.1]
gain = 160
outputs = 31

[channel.8-9]
power_down = true
"""


def configured(tmp_path, content, chips=2, **arguments):
    path = tmp_path / "c.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with biosoc.connect(f"{RAMP},chips={chips}") as device:
        device.configure(config=path, **arguments)
        everything = device.select()
        return device.snapshot(), device.sample_rate, everything.get("gain"), everything.get("label")


@pytest.mark.parametrize(
    ("preset", "expected"),
    [
        ("ecg", (500, 80, 3000, 1, "auto")),
        ("eeg", (500, 320, 3000, 16, "auto")),
        ("emg", (25_000, 160, 15_000, 16, "auto")),
        ("ep", (25_000, 320, 15_000, 16, "auto")),
    ],
)
def test_presets(preset, expected, profile_path):
    with biosoc.connect(RAMP, profile=profile_path) as device:
        device.configure(preset)
        for c in device.chips[0].channels:
            assert (device.sample_rate, c.gain, c.bandwidth, c.frontend_bias, c.dc_suppression) == expected
            assert (c.power_down, c.chopper, c.data_format, c.kind) == (False, True, "signed", preset)


def test_a_narrower_table_wins_wherever_it_stands(tmp_path):
    _, rate, gains, labels = configured(tmp_path, CLEAN)
    assert (rate, gains[0, 1], gains[1, 0], gains[1, 1], labels[1, 1]) == (1000, 320, 160, 80, "Fp1 µ")


def test_flags_override_the_file(tmp_path):
    _, rate, gains, _ = configured(tmp_path, CLEAN, rate=250, gain=20)
    assert (rate, set(gains.values())) == (250, {20})


@pytest.mark.parametrize(
    ("text", "rate"),
    [("decimation = 128", 500), ("reduction = 10", 5000), ("[chip.0]\ndecimation = 200", 500)],
)
def test_dividers_and_the_presets_rate_go_together(tmp_path, text, rate):
    assert configured(tmp_path, f'preset = "ecg"\n{text}')[1] == rate


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_from_windows_means_the_same(tmp_path, encoding):
    messy = (
        CLEAN.replace("1000", "1 kHz")
        .replace("trim = 31", "trim = 1Fh")
        .replace("outputs = 31", "outputs = 0x1F")
    )
    messy = (
        messy.replace("= 5", "= 0b101")
        .replace('"eeg"', "EEG")
        .replace("[chip", "[Chip")
        .replace("gain", "GAIN")
    )
    messy = messy.replace("true", "On").replace(" = ", "\t=\t").replace("\n", "\r\n")
    assert configured(tmp_path, messy.encode(encoding)) == configured(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("gian = 80", "no key 'gian': did you mean 'gain'"),
        ("[chip.0.channel.1]\nlable = 'x'", r"\[chip.0.channel.1\] has no key 'lable': did you mean 'label'"),
        ("[chip.0.channel.10]\ngain = 80", "no channel '10'"),
        ("[chip.5]\ngain = 80", "no chip 5: the chips are 0-1"),
        ("[chip.0.channel.0]\ngain = 100", r"channel.0\]: gain 100 is not available"),
        ("[chip.0.channel.0]\nrate = 100", "no setting of one channel"),
        ("[chip.0]\nrate = 100\n[chip.1]\nrate = 200", "all chips share one rate"),
        ("gain = 80\nGain = 20", "'gain' twice"),
        ("label = 'x'", "20 channels would be labelled 'x'"),
        ('[chip.0]\nlabels = ["a\\u001b"]', "is no label"),
        ("preset = 'ekg'", "no preset 'ekg'"),
        ("chip = 3", "needs a number"),
        (" \n", "is empty"),
        ("format_version = 2", "upgrade biosoc"),
        ("[metadata]\nx = nan", "finite numbers"),
        (f"[metadata]\nx = '{'x' * 40_000}'", "the limit is 32768"),
        ("#" * 2_000_000, "too large: the limit is 1.0 MB"),
    ],
    ids=range(17),
)
def test_a_mistake_is_named(tmp_path, text, cause):
    with pytest.raises(biosoc.InputError, match=cause):
        configured(tmp_path, text)


def test_labels_kinds_and_metadata_reach_the_recording(cli, tmp_path):
    text = f'device = "{RAMP}"\n[chip.0.channel.0]\nlabel = "=A1"\nkind = "eog"\n'
    text += "[metadata.Subject]\nborn = 1990-01-02\n"
    (tmp_path / "c.toml").write_text(text)
    cli("record", "r.h5", "--config", "c.toml", "--duration", "0.1")
    with biosoc.open("r.h5") as recording:
        assert [(channel.label, channel.kind) for channel in recording.channels[:2]] == [
            ("=A1", "eog"),
            ("chip0_ch1", "ecg"),
        ]
        assert recording.metadata == {"Subject": {"born": "1990-01-02"}}


@pytest.mark.parametrize(("name", "channels"), [("ecg", 9), ("eeg", 100), ("emg", 4), ("ep", 7)])
def test_the_examples_record(cli, name, channels):
    cli("config", name, "c.toml")
    cli("config", name, "c.toml", status=2)
    cli("record", "r.h5", "--config", "c.toml", "-d", f"{RAMP},chips=10", "--duration", "0.1")
    with biosoc.open("r.h5") as recording:
        labels = {channel.label for channel in recording.channels}
    assert len(labels) == channels
    if name == "eeg":
        montage = next(name for name in mne.channels.get_builtin_montages() if name.endswith("_1005"))
        assert len(labels - set(mne.channels.make_standard_montage(montage).ch_names)) == 0
