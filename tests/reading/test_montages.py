import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from biosoc_host import electrodes
from biosoc_host.driver.configuration import Configuration
from biosoc_host.errors import InputError
from biosoc_host.model import BadSpan, Channel
from biosoc_host.reading.montages import derive
from biosoc_host.reading.recording import open_recording
from tests.export.recordings import content_of_raw, eventful, read_with_edfio, simple
from tests.storage.streams import SCALE

LEADS = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]


def channels(labels, kinds=None):
    kinds = kinds or ["eeg"] * len(labels)
    return [Channel(label, n // 10, n % 10, kinds[n], SCALE) for n, label in enumerate(labels)]


def noise(columns, rows=1500):
    return np.random.default_rng(0).integers(-1000, 1000, (rows, columns)).astype(np.int32)


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # wfdb's use of pandas
@pytest.mark.parametrize("labels", ["RA LA LL V1 V2 V3 V4 V5 V6", "r l f c1 c2 c3 c4 c5 c6"])
def test_electrodes_made_from_a_ptb_record_give_its_twelve_stored_leads(tmp_path, data, labels):
    import wfdb

    leads = wfdb.rdrecord(str(data / "s0010_re")).p_signal[:, :12] * 1e-3
    right = 0.003 * np.sin(np.arange(len(leads)) / 70)
    limbs = np.column_stack([right, right + leads[:, 0], right + leads[:, 1]])
    volts = np.hstack([limbs, leads[:, 6:] + limbs.mean(axis=1, keepdims=True)])
    order = np.random.default_rng(0).permutation(9)
    samples = np.rint(volts[:, order] / SCALE).astype(np.int32)
    path = simple(tmp_path / "a.h5", [labels.split()[n] for n in order], 1000, samples=samples)
    with open_recording(path) as recording:
        assert recording.view(montage="12-lead").labels == LEADS
        assert np.abs(recording.volts(montage="12-lead") - leads).max() < 2e-6


def test_the_twelve_leads_of_a_dipole_are_its_projections_on_the_hexaxial_system():
    heart = np.exp(2j * np.pi * np.arange(12) / 12)[:, None]
    limbs = (heart * np.exp(-1j * np.radians([-150, -30, 90]))).real
    chest = np.arange(72).reshape(12, 6)
    montage = derive("12-lead", channels(["c6", "c5", "c4", "c3", "c2", "c1", "F", "l", "R"]))
    leads = montage.apply(np.hstack([limbs, chest])[:, ::-1] + 100)
    axes = np.exp(-1j * np.radians([0, 60, 120, -150, -30, 90])) * np.repeat([np.sqrt(3), 1.5], 3)
    assert montage.labels == LEADS
    assert np.allclose(leads, np.hstack([(heart * axes).real, chest]))


@pytest.mark.parametrize("reference", ["average", ["Cz"], ["M1", "M2"]])
def test_references_are_mnes_and_an_average_leaves_out_bad_channels(tmp_path, reference):
    labels, kinds = ["Fz", "Cz", "T7", "M1", "M2", "heart"], ["eeg"] * 5 + ["ecg"]
    volts = noise(6) * SCALE
    raw = mne.io.RawArray(volts.T.copy(), mne.create_info(labels, 500, kinds), verbose="error")
    raw.info["bads"] = ["T7"]
    expected = raw.set_eeg_reference(reference, ch_type="eeg", verbose="error").get_data().T
    derived = derive(reference, channels(labels, kinds), bad=[2]).apply(volts)
    assert np.allclose(np.delete(derived, 2, 1), np.delete(expected, 2, 1), rtol=0, atol=1e-15)


def test_the_bipolar_chain_takes_old_names_and_the_links_that_are_there():
    assert len(derive("bipolar", channels(electrodes.CAPS["10-20"])).labels) == 18
    montage = derive("Double Banana", channels(["T3", "FP1", "f7", "O1"]))
    assert montage.labels == ["FP1-f7", "f7-T3"]
    assert montage.apply(np.array([[1.0, 10, 100, np.nan]])).tolist() == [[-90, 99]]


@pytest.mark.parametrize(
    ("montage", "derived"),
    [
        ("HEOG=F7-F8", {"HEOG": -9}),
        ("f7 − F8", {"f7 − F8": -9}),
        ("x = 2*F7 - (F8 + EMG-1)/2, y=-1", {"x": -53, "y": -1000}),
        (["F8", "d=EMG-1-F7"], {"F7": -9, "F8": 0, "EMG-1": 90, "1": 990, "d": 99}),
        ("recorded; s=F7+F8", {"F7": 1, "F8": 10, "EMG-1": 100, "1": 1000, "s": 11}),
    ],
)
def test_derivations_are_sums_of_any_labels(montage, derived):
    result = derive(montage, channels(["F7", "F8", "EMG-1", "1"]))
    assert dict(zip(result.labels, result.apply(np.array([[1.0, 10, 100, 1000]]))[0], strict=True)) == derived


@pytest.mark.parametrize(
    ("montage", "message"),
    [
        ("12-lead", r"labelled LA \(or L\), LL"),
        ("bipolar", "like Fp1 and F7"),
        ("avrage", "did you mean 'average'"),
        ("H=F7-F9", "no channel 'F9'"),
        ("F7,M2", "no channel 'M2'"),
        ("x=F7,x=F8", "2 channels called 'x'"),
        *((text, "cannot read the montage") for text in ("", "x=", "=F7", "F7*F8", "F7/0", "F7+2", "F7-F7")),
        ("x=" + "(" * 999, "the limit is 256"),
        (5, "give a name"),
    ],
)
def test_a_montage_that_cannot_be_made_is_refused(montage, message):
    with pytest.raises(InputError, match=message):
        derive(montage, channels(["F7", "F8", "RA"]))


@given(st.lists(st.sampled_from([*"ab-+*/(),=. 02_", "average"]), max_size=12).map("".join))
def test_any_text_is_a_montage_or_a_refusal(text):
    try:
        montage = derive(text, channels(["a", "b"]))
    except InputError:
        return
    assert np.isfinite(montage.apply(np.ones((1, 2)))).all()


@pytest.mark.parametrize("cap", ["10-20", "10-10-32", "10-10-64"])
def test_mne_knows_every_position_of_a_cap(cap):
    labels = electrodes.CAPS[cap]
    assert len(set(labels)) == {"10-20": 19}.get(cap, int(cap[-2:]))
    assert set(labels) <= set(mne.channels.make_standard_montage("biosemi64").ch_names)


def test_a_derived_channel_is_missing_and_marked_wherever_an_input_is(tmp_path):
    volts = eventful(tmp_path / "a.h5")
    with open_recording(tmp_path / "a.h5") as recording:
        view = recording.view(montage=["x=A-B", "y=B-C"])
        assert np.array_equal(view.volts(), -np.diff(volts[:, :3]), equal_nan=True)
        assert view.bad_spans("y") == [
            BadSpan(0, 2, 1, "clipped"),
            BadSpan(500, 100, 1, "gap"),
            BadSpan(1500, 500, 1, "gap"),
        ]
        assert np.array_equal(view.read_bad(2, 9999), np.isnan(view.read_volts(2, 9999)))


def test_the_default_montage_and_bad_channels_reach_whatever_has_labels(cli):
    samples = noise(4)
    samples[:, 3] = 7
    metadata = {"default_montage": "average", "bad_channels": ["C"]}
    with open_recording(simple("a.h5", "abcd", samples=samples, metadata=metadata)) as recording:
        stored, raw = recording.volts(), recording.to_mne()
        expected = stored - stored[:, :2].mean(axis=1, keepdims=True)
        assert np.array_equal(stored, samples * SCALE)
        assert np.allclose(recording.volts(montage="default"), expected, rtol=0, atol=1e-15)
    assert raw.info["bads"] == ["c", "d"]
    assert "average without c, d" in raw.info["description"]
    assert np.allclose(content_of_raw(raw).volts, expected, rtol=0, atol=1e-15)
    for flags, volts in [((), expected), (("--montage", "recorded"), stored)]:
        cli("export", "a.h5", "a.bdf", "--force", "--channels", "b,0", *flags)
        assert (
            np.abs(read_with_edfio(recording.path.with_suffix(".bdf")).volts - volts[:, [1, 0]]).max() < SCALE
        )


def test_a_default_montage_that_does_not_fit_keeps_nobody_from_the_data(cli):
    simple("a.h5", metadata={"default_montage": "12-lead"})
    assert "default montage does not fit" in cli("export", "a.h5", "a.csv").stderr


@pytest.mark.parametrize(
    ("example", "cap", "montage", "labels"),
    [("eeg", "10-20", "recorded", list(electrodes.CAPS["10-20"])), ("ecg", "12 Lead", "default", LEADS)],
)
def test_a_cap_becomes_a_configuration_that_records_its_electrodes(cli, example, cap, montage, labels):
    cli("config", example, "c.toml", "--montage", cap)
    cli("record", "a.h5", "-d", "emu:chips=2,pace=free", "--config", "c.toml", "--duration", "1s")
    with open_recording("a.h5") as recording:
        assert recording.view(montage=montage).labels == labels
    assert "is for" in cli("config", "emg", "--montage", cap, status=2).stderr


@pytest.mark.parametrize("value", ["12", "[]", '""', '["a", 1]'])
def test_a_configurations_montage_must_be_names(value):
    with pytest.raises(InputError, match="montage cannot be"):
        Configuration.parse(f"montage = {value}")
