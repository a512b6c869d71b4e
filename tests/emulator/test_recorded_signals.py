"""Signals through the emulator, the driver and the file, checked against what other libraries read."""

import warnings

import edfio
import numpy as np
import pytest
from scipy import signal

import biosoc_host as biosoc
from tests.emulator.test_analog_converters import sndr

with warnings.catch_warnings(action="ignore"):  # It uses parts of pandas that are deprecated.
    import wfdb


@pytest.fixture
def recorded(cli):
    """The volts of `biosoc record`, with these emulator keys and flags."""

    def run(keys, *flags, dc=False):
        cli("record", "run.h5", "--force", "-d", f"emu:pace=free,{keys}", *flags)
        with biosoc.open("run.h5") as recording:
            assert recording.gaps == ()
            return recording.volts(dc=dc)

    return run


def in_band(volts, rate):
    return signal.sosfiltfilt(signal.butter(4, [1, 30], "bandpass", fs=rate, output="sos"), volts, axis=0)


def slow_part(volts, rate):
    """Below 40 Hz, and without the ends."""
    taps = signal.firwin(rate // 8 + 1, 40, fs=rate)
    return signal.fftconvolve(volts - volts.mean(axis=0), taps[:, None], "valid", axes=0)[
        rate // 8 : -rate // 8
    ]


def as_rows(source, source_rate, rows, rate=500):
    """What rows should show: the source, resampled, 1.5 rows late."""
    fine = signal.resample_poly(source, 2 * rate, source_rate, axis=0, padtype="line")
    return signal.resample_poly(np.concatenate([fine[[0, 0, 0]], fine]), 1, 2, axis=0)[:rows]


def test_a_real_ecg_is_recorded_faithfully(recorded, data, profile_path):
    profile = ["--profile", profile_path] if profile_path else []
    volts = recorded(
        f"signal={data / '100.hea'}", "--preset", "ecg", "--rate", 500, "--duration", "60s", *profile
    )
    assert volts.shape == (30_000, 10)
    source = wfdb.rdrecord(data / "100", sampto=61 * 360).p_signal[:, 0] * 1e-3
    got, wanted = in_band(volts[:, 0], 500), in_band(as_rows(source, 360, 30_000), 500)
    assert np.corrcoef(got, wanted)[0, 1] > 0.995
    assert got.std() == pytest.approx(wanted.std(), rel=0.03)


def test_closed_eyes_keep_their_alpha_under_200_millivolts_of_offset(recorded, data):
    def alpha(volts, rate):
        frequencies, power = signal.welch(volts, rate, nperseg=4 * rate, axis=0)
        return power[(frequencies >= 8) & (frequencies <= 13)].sum()

    powers = []
    for name in "S001R01.edf", "S001R02.edf":
        labels = edfio.read_edf(data / name).labels
        occipital = [labels.index(label) for label in ("O1..", "Oz..", "O2..")]
        volts = recorded(f"chips=7,offset=200mV,signal={data / name}", "--preset", "eeg", "--duration", 61)
        assert np.abs(volts.mean(axis=0)).max() < 302e-6
        powers.append(alpha(volts[:, occipital], 500))
    assert powers[1] / powers[0] == pytest.approx(13.3, rel=0.1)


def independent_reading(path):
    """Volts, (rows, channels), and their rate."""
    if path.suffix == ".hea":
        record = wfdb.rdrecord(path.with_suffix(""))
        return record.p_signal * 1e-3, record.fs
    if path.suffix == ".txt":
        return np.loadtxt(path, delimiter=",", skiprows=5, usecols=range(1, 9)) * 1e-6, 250
    signals = (edfio.read_bdf if path.suffix == ".bdf" else edfio.read_edf)(path).signals
    volts = np.column_stack([each.data * 1e-6 for each in signals if each.label != "Status"])
    return volts, round(signals[0].sampling_frequency)


@pytest.mark.parametrize(
    "name",
    [
        "100.hea",
        "s0010_re.hea",
        "emg_healthy.hea",
        "S001R01.edf",
        "S001R02.edf",
        "test.bdf",
        "OpenBCI_GUI-v6-blinks-jawClench-alpha.txt",
    ],
)
def test_every_real_recording_feeds_the_channels_in_order_and_in_volts(recorded, data, name):
    source, rate = independent_reading(data / name)
    channels = source.shape[1]
    keys = f"chips={channels // 10 + 1},signal={data / name}"
    volts = recorded(keys, "--preset", "eeg", "--gain", 80, "--rate", 1024, "--duration", 1, dc=True)
    level = source[:rate].mean(axis=0)
    wanted = as_rows(source[: 2 * rate] - level, rate, 1024, 1024)
    assert volts[:, :channels].mean(axis=0) == pytest.approx(level, rel=0.01, abs=20e-6)
    got, wanted = (slow_part(each, 1024) for each in (volts, wanted))
    assert ((got[:, :channels] - wanted).std(axis=0) < 0.02 * wanted.std(axis=0) + 0.2e-6).all()
    assert got[:, channels:].std(axis=0).max() < 1e-6, "the channels left over are shorted"


@pytest.mark.parametrize("name", ["ecg", "eeg", "emg", "ep"])
def test_a_built_in_signal_raises_no_flag_under_its_preset(recorded, name):
    recorded(f"signal={name}", "--preset", name, "--duration", 3)
    with biosoc.open("run.h5") as recording:
        for channel in recording.quality:
            assert {key: seconds for key, seconds in channel.items() if seconds} == {"judged": 3}


@pytest.mark.parametrize(("decimation", "expected"), [(128, 89), (256, 103), (383, 110)])
def test_the_bit_model_gives_the_sndr_of_the_equations_through_the_driver(decimation, expected):
    rate = 12.8e6 / 100 / decimation
    with biosoc.connect(
        f"emu:pace=free,model=bits,noise=0,signal=sine,freq={0.14 * rate},level=-6"
    ) as device:
        device.configure(power_down=True, reduction=100, decimation=decimation)
        device.chips[0].channels[0].power_down = False
        counts = np.concatenate([block.samples[:, 0] for block in device.stream(1000 / rate)])
    assert sndr(counts, 0.14) == pytest.approx(expected, abs=2)
