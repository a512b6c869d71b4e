import random

import pytest

import biosoc_host as biosoc
from biosoc_host.driver.selftest import BadBit, check_registers
from biosoc_host.driver.settings import NAMES
from biosoc_host.driver.transitions import transition
from biosoc_host.emulator.options import Options
from biosoc_host.emulator.port import EmulatorPort
from firmware_protocol.link import FrameParser
from firmware_protocol.messages import Kind
from firmware_protocol.profile import Profile, default_profile

RAMP = "emu:signal=ramp,pace=free"


class Spy:
    """A user's own transport, which notes the register writes that pass."""

    def __init__(self, address=RAMP):
        self.port = EmulatorPort(Options.parse(address), default_profile())
        self.read, self.close = self.port.read, self.port.close
        self.commands, self.writes = 0, []

    def write(self, data):
        for kind, _, payload in FrameParser(512).feed(data):
            self.commands += 1
            if kind == Kind.CONFIG:
                self.writes += [
                    tuple(payload[at + 1 : at + 4]) for at in range(0, len(payload), 4) if payload[at]
                ]
        self.port.write(data)


def test_every_field_of_16_chips_changes_without_disturbing_a_neighbour(profile_path):
    chance = random.Random(5)
    with biosoc.connect(f"{RAMP},chips=16", profile=profile_path) as device:
        profile, expected = device.profile, device.snapshot()
        for address, chip in device.chips.items():
            for field, channel in profile.places():
                view = chip if channel is None else chip.channels[channel]
                value = chance.choice([value for value in field.values[:5000] if value != field.reset])
                setattr(view, field.name, value)
                assert getattr(view, field.name) == value
                image = bytearray(expected[address])
                field.write(image, value, channel)
                expected[address] = bytes(image)
            assert device.snapshot() == expected


def test_an_editor_can_complete_every_setting():
    with biosoc.connect(RAMP) as device:
        assert set(NAMES) <= {*dir(device.chips[0]), *dir(device.chips[0].channels[0])}


def test_names_and_raw_addresses_reach_the_same_bits():
    with biosoc.connect(RAMP) as device:
        chip = device.chips[0]
        chip.channels[1].gain = "0xA0"
        assert chip.registers[0x18] == 0b10
        chip.registers[0x18] = 0b111
        assert (chip.channels[1].gain, chip.channels[1].bandwidth) == (320, 15_000)


def test_a_bad_value_says_who_what_and_the_choices_and_nothing_is_sent():
    with biosoc.connect(spy := Spy(f"{RAMP},chips=3")) as device:
        with pytest.raises(
            ValueError, match=r"^gain 100 is not available on chip 2, channel 3: choose 20, 80, 160 or 320$"
        ):
            device.apply({(0, 0): {"gain": 80}, (2, 3): {"gain": 100}})
        with pytest.raises(AttributeError, match="did you mean 'gain'"):
            device.chips[0].channels[0].gian = 80
        with pytest.raises(biosoc.InputError, match="no register 100"):
            device.chips[0].registers[100] = 0
        with pytest.raises(biosoc.InputError, match="does not fit"):
            device.chips[0].registers[0] = 256
        with pytest.raises(KeyError, match="the chips are 0-2"):
            device.chips[3]
    assert spy.writes == []


def test_selectors_reach_many_channels():
    with biosoc.connect(f"{RAMP},chips=3") as device:
        device.chips[2].channels[9].label = "Fp1"
        device.select(chips="0-1", channels="0-3").set(gain=160, outputs=0xBEEF)
        device.select(label="fp*").set(gain=320)
        gains = device.select().get("gain")
        assert [place for place, gain in gains.items() if gain == 160] == [
            (c, n) for c in (0, 1) for n in range(4)
        ]
        assert [place for place, gain in gains.items() if gain == 320] == [(2, 9)]
        assert device.select().get("outputs") == {(0, None): 0xBEEF, (1, None): 0xBEEF, (2, None): 0}


def test_transfers_are_batched_and_unchanged_values_are_skipped():
    with biosoc.connect(spy := Spy(f"{RAMP},chips=16")) as device:
        spy.commands = 0
        device.configure("eeg")
        assert spy.commands < 20
        spy.writes.clear()
        device.configure("eeg")
        assert spy.writes == []


@pytest.mark.parametrize(
    ("codes", "passing"), [("[0, 0x880]", 0x705), ("[0x780, 4095]\nfirst_code = 0x780", 0x8F0)]
)
def test_a_wide_field_passes_through_no_code_that_the_chip_lacks(codes, passing):
    profile = Profile.parse(default_profile().text.replace("[0, 4095]", codes))
    field = profile.fields["dac_value"]
    registers, wanted = bytearray(profile.reset_registers()), bytearray(profile.reset_registers())
    field.write(registers, 0x7F0, 0)
    field.write(wanted, 0x805, 0)
    seen = []
    for _, address, value in transition(profile, 0, registers, wanted):
        registers[address] = value
        seen.append(field.read(registers, 0))
    assert seen == [passing, 0x805]


def test_the_dac_has_its_value_before_it_is_switched_in():
    with biosoc.connect(spy := Spy()) as device:
        device.chips[0].channels[0].dc_suppression = "track"
        spy.writes.clear()
        device.chips[0].channels[0].dc_suppression = 0x123
    assert [address for _, address, _ in spy.writes][-1] == 0x15


@pytest.mark.parametrize("mode", ["off", "track", "hold", 1234])
def test_dc_suppression_reads_back(mode, profile_path):
    with biosoc.connect(RAMP, profile=profile_path) as device:
        device.configure("eeg")
        device.chips[0].channels[2].dc_suppression = mode
        assert device.chips[0].channels[2].dc_suppression == mode


def test_a_write_that_does_not_hold_is_reported():
    with (
        biosoc.connect(f"{RAMP},stuck=0x10") as device,
        pytest.raises(biosoc.DeviceError, match="0x10 of chip 0 reads 0x00"),
    ):
        device.chips[0].channels[0].gain = 80


def test_the_register_test_names_a_stuck_bit_and_restores_the_contents():
    with biosoc.connect(f"{RAMP},chips=2,stuck=0x33") as device:
        before = device.snapshot()
        assert check_registers(device) == [BadBit(1, 0x33, 0, 0)]
        assert device.snapshot() == before


def test_lost_replies_are_retried():
    with biosoc.connect(f"{RAMP},chips=4,lose_replies=0.3", retries=8) as device:
        device.configure("emg")
        assert set(device.select().get("gain").values()) == {160}


def test_retries_are_bounded():
    spy = Spy(f"{RAMP},lose_replies=1")
    with pytest.raises(biosoc.DeviceError, match="did not answer HELLO in 3 tries"):
        biosoc.connect(spy, timeout=0.01, retries=2)
    assert spy.commands == 3


def test_an_incompatible_bridge_and_a_missing_chip_are_refused():
    with pytest.raises(biosoc.DeviceError, match=r"2\.\d and this host speaks 1\.\d"):
        biosoc.connect(f"{RAMP},version=2")
    with pytest.raises(biosoc.DeviceError, match="chip 7 does not answer: the chips found are 0-1"):
        biosoc.connect(f"{RAMP},chips=2", addresses="0,7")


def test_the_emulator_keeps_its_registers_in_a_state_file(tmp_path):
    with biosoc.connect(f"{RAMP},state={tmp_path}/s") as device:
        device.chips[0].outputs = 0x1234
    with biosoc.connect(f"{RAMP},state={tmp_path}/s") as device:
        assert device.chips[0].outputs == 0x1234
    (tmp_path / "thesis").write_text("words")
    with pytest.raises(biosoc.InputError, match="no emulator state"):
        biosoc.connect(f"{RAMP},state={tmp_path}/thesis")
    assert (tmp_path / "thesis").read_text() == "words"


def test_the_emulator_charges_for_the_slow_port():
    with biosoc.connect(f"{RAMP},chips=16") as device:
        started = device.clock()
        device.snapshot()
        assert device.clock() - started == pytest.approx(1600 * 36 / 100_000)
