"""Every fault of the emulator, through the whole host into a file: no wrong sample and no unlisted hole."""

import numpy as np
import pytest

import biosoc_host as biosoc
from tests.ramps import MISSING, check_ramp, read_with_exact_gaps

RAMP = "emu:signal=ramp,pace=free"


def recorded(tmp_path, keys, seconds, rate=1000, **options):
    """The gaps, once the samples have been checked."""
    with biosoc.connect(f"{RAMP},{keys}", **options) as device:
        device.configure("ecg", rate=rate, gain=160)
        registers = device.snapshot()
        progress = device.record(tmp_path / "r.h5", seconds)
        assert device.snapshot() == registers
    gaps = check_ramp(tmp_path / "r.h5", round(seconds * rate))
    assert set(progress.causes) == {cause for *_, cause in gaps}
    assert progress.lost_rows == len(
        {row for first, length, *_ in gaps for row in range(first, first + length)}
    )
    return gaps


def test_sixteen_chips_are_bit_exact_across_three_counter_wraps(tmp_path):
    with biosoc.connect(f"{RAMP},chips=16") as device:
        device.configure("ecg", rate=8000)
        device.record(tmp_path / "r.h5", 25)
    assert check_ramp(tmp_path / "r.h5", 200_000) == []
    with biosoc.open(tmp_path / "r.h5") as recording:
        assert recording.counts(0, 1 / 8000, [0, 1, 159]).tolist() == [[-524288, -520189, 127453]]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("lose_bytes", "link damage"),
        ("insert_bytes", "link damage"),
        ("repeat_bytes", "link damage"),
        ("corrupt", "link damage"),
        ("lose_packets", "chip silent"),
        ("bad_header", "damaged packet"),
    ],
)
def test_damage_becomes_gaps_with_its_cause(tmp_path, fault, cause):
    gaps = recorded(tmp_path, f"chips=3,{fault}=0.001,seed=4", 10)
    assert cause in {gap[3] for gap in gaps}
    assert sum(gap[1] for gap in gaps) < 0.5 * 3 * 10_000


@pytest.mark.parametrize("fault", ["repeat_packets", "insert_packets", "bad_counter"])
def test_extra_packets_and_flipped_counters_cost_a_packet_at_most(tmp_path, fault):
    gaps = recorded(tmp_path, f"chips=3,{fault}=0.002", 10)
    assert all(length == 1 for _, length, *_ in gaps)
    assert len(gaps) < 100


def test_all_faults_at_once_give_no_wrong_sample(tmp_path, profile_path):
    chances = "lose_bytes insert_bytes repeat_bytes corrupt lose_packets insert_packets repeat_packets"
    keys = ",".join(f"{fault}=0.0002" for fault in (*chances.split(), "bad_header", "bad_counter"))
    timed = "stall=3.1,unplug=4.3,dropout=2.3,reset=5.7,outage=0.3,lose_replies=0.05,fifo=20000"
    gaps = recorded(tmp_path, f"chips=3,{keys},{timed}", 20, profile=profile_path, retries=6)
    assert len({cause for *_, cause in gaps}) >= 5


def test_the_same_seed_gives_the_same_faults(tmp_path_factory):
    gaps = [recorded(tmp_path_factory.mktemp("r"), f"lose_packets=0.01,seed={seed}", 2) for seed in (1, 1, 2)]
    assert gaps[0] == gaps[1] != gaps[2]


def test_an_overflow_longer_than_a_counter_wrap_has_its_exact_length(tmp_path):
    [(row, length, chip, cause)] = recorded(tmp_path, "stall=1,outage=3,fifo=48000", 4.5, rate=50_000)
    assert (chip, cause) == (0, "FIFO overflow")
    assert 50_000 <= row <= 51_001
    assert row + length == pytest.approx(200_000, abs=2)


def test_a_stall_that_the_fifo_covers_loses_nothing(tmp_path):
    assert recorded(tmp_path, "chips=2,stall=1,outage=0.5", 5) == []


def test_a_chip_that_drops_out_leaves_a_hole_in_its_own_columns(tmp_path, caplog):
    [(row, length, chip, cause)] = recorded(tmp_path, "chips=3,faulty=1,dropout=2,outage=1.5", 5)
    assert (chip, cause) == (1, "chip silent")
    assert (row, length) == (pytest.approx(2000, abs=1), pytest.approx(1500, abs=1))
    assert "chip 1 has fallen silent" in caplog.text


@pytest.mark.parametrize("chips", [1, 3])
def test_a_chip_that_was_reset_is_restored_without_shifting_the_timeline(
    tmp_path, caplog, profile_path, chips
):
    gaps = recorded(tmp_path, f"chips={chips},reset=3", 5.5, profile=profile_path)
    assert {chip for _, _, chip, _ in gaps} == {chips - 1}
    assert gaps[0][0] == pytest.approx(3000, abs=2)
    assert sum(length for _, length, *_ in gaps) < 1500
    assert f"chip {chips - 1} has lost its settings" in caplog.text


def test_two_chips_at_one_address_are_named_and_neither_is_stored(tmp_path, caplog):
    assert recorded(tmp_path, "chips=2,duplicate=1", 1) == [(0, 1000, 1, "duplicate address")]
    assert "address 1" in caplog.text


def test_a_pulled_cable_leaves_a_gap_of_the_exact_length(tmp_path):
    gaps = recorded(tmp_path, "chips=2,unplug=2,outage=70", 73, reconnect=90)
    assert {cause for *_, cause in gaps} == {"link disconnected"}
    assert [length for _, length, *_ in gaps] == [pytest.approx(70_100, abs=150)] * 2


def test_after_a_loss_of_power_the_gap_says_that_it_is_an_estimate(tmp_path):
    with biosoc.connect(f"{RAMP},unplug=2,outage=3,powered=0") as device:
        device.configure("ecg", rate=1000)
        device.record(tmp_path / "r.h5", 6)
    samples, [gap], expected = read_with_exact_gaps(tmp_path / "r.h5")
    assert b"estimate" in gap["cause"]
    assert gap["length"] == pytest.approx(3100, abs=150)
    np.testing.assert_array_equal(samples[: gap["row"]], expected[: gap["row"]])
    assert (np.diff(samples[gap["row"] + gap["length"] :], axis=0) == 1).all()


@pytest.mark.parametrize(
    ("keys", "sentence"),
    [("unplug=1,outage=100", "did not return within 5 s"), ("stall=1,outage=100", "stayed silent")],
)
def test_the_wait_is_bounded_and_keeps_what_there_was(tmp_path, keys, sentence):
    with biosoc.connect(f"{RAMP},{keys}", reconnect=5) as device:
        with pytest.raises(biosoc.DeviceError, match=sentence):
            device.record(tmp_path / "r.h5", 60)
        assert device.clock() - device._engine.port.emulator.bridge.started < 15
    samples, _, expected = read_with_exact_gaps(tmp_path / "r.h5")
    assert len(samples) == pytest.approx(500, abs=50)
    assert MISSING not in samples
    np.testing.assert_array_equal(samples, expected)


def test_silence_is_reported_within_two_seconds(tmp_path, caplog):
    recorded(tmp_path, "stall=1,outage=0.5", 3)
    assert "silent" not in caplog.text
    (tmp_path / "r.h5").unlink()
    recorded(tmp_path, "stall=1,outage=1.9", 3.5)
    assert "has fallen silent" in caplog.text


def test_lost_replies_are_retried_a_bounded_number_of_times():
    with biosoc.connect(f"{RAMP},lose_replies=0.3", retries=10) as device:
        device.configure("eeg", gain=160)
        assert device.chips[0].channels[9].gain == 160
    with pytest.raises(biosoc.DeviceError, match="did not answer HELLO in 3 tries"):
        biosoc.connect(f"{RAMP},lose_replies=1", retries=2)


def test_an_incompatible_bridge_is_refused_with_both_versions():
    with pytest.raises(biosoc.DeviceError, match=r"2\.1.*1\.1"):
        biosoc.connect(f"{RAMP},version=2")
