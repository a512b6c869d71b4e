"""A chip that is unlike the built-in one in every way that a profile can express."""

import json
import pickle
from pathlib import Path

import pytest

import biosoc_host as biosoc
from biosoc_host.driver.bank import BridgeBank, ChipError
from biosoc_host.driver.chipset import Chipset
from biosoc_host.driver.selftest import check_registers
from biosoc_host.files import load_profile
from firmware_protocol.messages import Result, TransferOutcome
from firmware_protocol.profile import Profile, default_profile

PATH = Path(__file__).parents[1] / "unlike_profile.toml"
PROFILE = load_profile(PATH)
EMU = "emu:pace=free,signal=ramp,state=state"


class Silicon:
    """Stands in for a bridge and one such chip. It is written from the map, and knows no profile."""

    def __init__(self):
        self.registers = bytearray(PROFILE.reset_registers())
        self.registers[0x01] ^= 0x30  # The reserved bits are not what the profile expects.
        self.registers[0x07] = 0x5A
        self.writes, self.soft_resets, self.lose = [], 0, False

    def transfer(self, transfers):
        return [self._one(*transfer) for transfer in transfers]

    def _one(self, write, chip, address, value):
        self.registers[0x01] ^= 0x40  # busy
        self.registers[0x02] = (self.registers[0x02] + 4) % 256  # temperature
        if write and self.lose:
            return TransferOutcome(Result.NO_ANSWER, 0)
        if write:
            self.writes.append((address, value))
            self.soft_resets += address == 0x01 and value >> 7
            writable = {0x00: 0x00, 0x01: 0x37, 0x02: 0x03}.get(
                address, 0x7E if 0x50 <= address <= 0x59 else 0xFF
            )
            self.registers[address] = self.registers[address] & ~writable | value & writable
        return TransferOutcome(Result.DONE, self.registers[address])


@pytest.fixture
def silicon():
    return Silicon()


@pytest.fixture
def chipset(silicon):
    return Chipset(BridgeBank(silicon, PROFILE), PROFILE, [0])


@pytest.fixture
def run(cli):
    return lambda *words, device=EMU, status=0: cli(*words, "-d", device, "--profile", PATH, status=status)


def test_packed_signed_and_shared_fields_have_the_bits_of_the_map(chipset, silicon):
    chipset.select().set(gain=12.5)
    chipset.select(channels=2).set(frontend_bias=11, cmrr_trim=-3, dac_value=2047, power_down=False)
    chip = chipset.chips[0]
    chip.channels[9].lead_off, chip.test_current, chip.serial = True, "6 µA", 0x123456
    found = {address: silicon.registers[address] for address in (4, 5, 6, 0x0A, 0x0B, 0x24, 0x25, 0x57, 0x60)}
    assert list(found.values()) == [0x30, 0x05, 0x80, 0xC9, 0x93, 0xF0, 0xFF, 0x7A, 0x56]
    assert (chip.channels[7].gain, chip.revision, "lead_off" in dir(chip.channels[0])) == (12.5, 0xB2, True)
    chip.registers[1] = 0x15
    assert chip.channels[0].gain == 200, "the second code for that gain"


def test_the_register_test_and_a_restore_leave_other_bits_alone(chipset, silicon):
    before = chipset.snapshot()
    assert check_registers(chipset) == []
    chipset.restore({0: bytes([0xFF] * 100)})
    chipset.restore(before)
    assert not PROFILE.differences(chipset.snapshot()[0], before[0])
    assert {value & 0xB0 for address, value in silicon.writes if address == 0x01} == {0x10}
    assert not {0x00, 0x07} & {address for address, _ in silicon.writes}


def test_a_self_clearing_field_acts_once_and_a_lost_one_is_reported(chipset, silicon):
    chipset.select().set(gain=50, soft_reset=True, discharge=True)
    assert (silicon.soft_resets, chipset.chips[0].channels[0].gain) == (1, 50)
    assert [address for address, value in silicon.writes if address >= 0x50 and value & 1] == list(
        range(0x59, 0x4F, -1)
    )
    silicon.lose = True
    with pytest.raises(ChipError, match="may not have acted"):
        chipset.chips[0].soft_reset = True


def test_channels_that_share_bits_cannot_differ(chipset, caplog):
    with pytest.raises(biosoc.InputError, match="channels 0-4 of chip 0 share one bandwidth"):
        chipset.apply({(0, 0): {"bandwidth": 2500}, (0, 4): {"bandwidth": 7500}})
    chipset.chips[0].channels[5].bandwidth = "2.5 kHz"
    assert "channels 5-9 of chip 0 share one bandwidth, so all of them get 2500 Hz" in caplog.text
    assert list(chipset.select().get("bandwidth").values()) == [7500] * 5 + [2500] * 5


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("regs set revision 1", "read-only"),
        ("regs set factory 1", "reserved"),
        ("regs get chopper", "this chip has no chopper"),
        ("regs set data_format signed", "fixed at unsigned"),
        ("record r.h5 --dc-suppression track", "choose auto, off, hold or a DAC code"),
        ("characterize --only suppression", "needs dac_source"),
        ("calibrate offset --high-pass", "needs block_enable"),
    ],
)
def test_only_what_needs_a_missing_setting_is_refused(run, words, message):
    assert message in run(*words.split(), status=2).stderr


def test_its_own_fields_are_scripted_configured_dumped_and_recorded(run):
    Path("s.txt").write_text("// trim\nset cmrr_trim -5 serial 8'h1F// x\nexpect revision 0xB2 serial 31")
    run("regs", "run", "s.txt")
    run("regs", "set", "cmrr_trim", "-7", "--channel", 1)
    Path("c.toml").write_text("test_current = 24.5 nA\ngain = 80\n[channel.3]\nlead_off = on")
    told = run("record", "r.h5", "--config", "c.toml", "--gain", 12.5, "--duration", 0.1).stderr
    assert "no chopper, bandwidth 2500 Hz for 3000 Hz" in told
    with biosoc.open("r.h5") as recording:
        read, image = recording.profile.read, recording.registers[0]
        assert [read(image, "test_current"), read(image, "lead_off", 3), read(image, "serial")] == [
            24.5,
            True,
            31,
        ]
    settings = json.loads(run("regs", "dump", "--json").stdout)["chip"]["0"]["settings"]
    assert (settings["cmrr_trim"][:2], "chopper" in settings) == ([-5, -7], False)


@pytest.mark.slow
def test_it_calibrates_records_true_volts_and_passes_doctor(run):
    device = "emu:pace=free,signal=short,offset=100mV"
    run("calibrate", "cmrr", device="emu:pace=free")
    run("calibrate", "offset", device=device)
    run(
        "record",
        "r.h5",
        "--calibration",
        "cmrr.toml",
        "--calibration",
        "offset.toml",
        "--duration",
        2,
        device=device,
    )
    with biosoc.open("r.h5") as recording:
        assert abs(recording.volts()[-100:]).max() < 2e-3
        assert recording.volts(dc=True)[-100:].mean(axis=0) == pytest.approx([0.1] * 10, rel=0.02)
    assert "failed" not in run("doctor", device="emu:pace=free").stdout


def test_a_profile_crosses_to_another_process():
    assert pickle.loads(pickle.dumps(PROFILE)).map_digest == PROFILE.map_digest


@pytest.mark.parametrize(
    "spelling", ['1600\nunit = "mV"', '"1600 mV"', '1.6e6\nunit = "µV"', '"1.6 V"\nunit = "mV"']
)
def test_the_unit_of_a_constant_counts(spelling):
    text = default_profile().text.replace('1.6\nunit = "V"', spelling)
    assert Profile.parse(text).constants["full_scale"] == 1.6


@pytest.mark.parametrize(
    "spelling", ['1600\nunit = "V"', '1.6\nunit = "Hz"', '3.2\nunit = "Vpp"', '1.6\nunit = "mV"']
)
def test_a_constant_that_no_chip_could_have_is_refused_unless_a_recording_holds_it(spelling):
    text = default_profile().text.replace('1.6\nunit = "V"', spelling)
    with pytest.raises(biosoc.InputError, match="full_scale"):
        Profile.parse(text)
    assert Profile.parse(text, stored=True).constants["full_scale"] > 0


def test_a_chip_with_nothing_to_set_records_and_passes_doctor(cli):
    text = default_profile().text
    top = 'format_version = 1\nname = "bare"\n'
    top += "chip.decimation.fixed = 256\nchip.reduction.fixed = 50\nchip.gain.fixed = 24\n"
    Path("p.toml").write_text(top + text[text.index("[constants.") :], encoding="utf-8")
    shared = ("-d", "emu:pace=free,signal=short,offset=10mV", "--profile", "p.toml")
    assert (
        "rate 1000 Hz for 500 Hz"
        in cli("record", "r.h5", "--preset", "eeg", "--duration", 0.1, *shared).stderr
    )
    with biosoc.open("r.h5") as recording:
        assert recording.volts()[-1] == pytest.approx([0.01] * 10, rel=0.05)
    cli("doctor", *shared)
    assert "gain             all 24" in cli("regs", "dump", *shared).stdout
