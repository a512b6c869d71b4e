"""Gain, bandwidth, and whether the scale holds at other decimations."""

import numpy as np

from biosoc_host.bench.findings import Axis, Chart, Curves, Figure, Quantity, ReportSection, per_channel
from biosoc_host.bench.measurements import Response, decibels, decimator_droop, measure_gain, measure_response
from biosoc_host.bench.rig import Rig
from biosoc_host.bench.stimulus import TEST_TONE
from biosoc_host.dsp.spectra import Floats
from firmware_protocol.dataport import CHANNELS
from firmware_protocol.profile import default_profile
from firmware_protocol.rates import PREFERRED_DECIMATION

RATE = 5000
SECONDS = 0.4
GAIN_TOLERANCE = 0.02
CORNER_TOLERANCE = 0.15
SWEEP = (0.01, 0.1, 0.3, 0.6, 0.8, 1.0, 1.2, 1.5)
"""Frequencies, as multiples of the bandwidth."""
DECIMATIONS = (128, 160, 200, 240, 256, 280, 320, 383)

MISMATCH = Quantity("gain_mismatch", "Gain error between channels", "%", "< 1 % (design limit)", maximum=1)
SCALE_ERROR = Quantity(
    "decimation_error",
    "Change of gain with decimation",
    "%",
    minimum=-1,
    maximum=1,
    own_limit=True,
)


def gain(rig: Rig) -> ReportSection:
    """Each gain against its nominal value, and the corner of each bandwidth."""
    gains = {}
    for nominal in rig.choices("gain"):
        rig.prepare("ecg", rate=RATE, gain=nominal)
        gains[nominal] = nominal * _relative_gain(rig)
    by_chip = np.reshape(list(gains.values()), (len(gains), -1, CHANNELS))
    with np.errstate(invalid="ignore"):
        mismatch = 100 * (np.ptp(by_chip, axis=2) / by_chip.mean(axis=2)).max(axis=0)
    figures = [Figure(_gain_quantity(nominal), rig.by_channel(values)) for nominal, values in gains.items()]
    chips = [chip for chip, _ in rig.channels[::CHANNELS]]
    figures.append(
        Figure(MISMATCH, {(chip, None): error for chip, error in zip(chips, mismatch, strict=True)})
    )
    bandwidths = () if rig.profile.fields["bandwidth"].absent else rig.choices("bandwidth")
    responses = {bandwidth: _response(rig, bandwidth) for bandwidth in bandwidths}
    figures += [_corner_figure(rig, bandwidth, response) for bandwidth, response in responses.items()]
    errors = [
        per_channel(f"gain {nominal}", 100 * (values / nominal - 1)) for nominal, values in gains.items()
    ]
    sweeps = [
        Curves(f"{bandwidth / 1000:g} kHz", response.frequencies, decibels(response.gains))
        for bandwidth, response in responses.items()
    ]
    charts = [Chart("Gain error", Axis("Channel"), Axis("Error (%)"), tuple(errors), joined=False)]
    if sweeps:
        axes = Axis("Frequency (Hz)", log=True), Axis("Gain against nominal (dB)")
        charts.append(Chart("Frequency response", *axes, tuple(sweeps), ((-3.01, "−3 dB"),)))
    return ReportSection(
        "Gain and bandwidth",
        f"A sine of {TEST_TONE} Hz at each gain, then a sweep at gain 80 for each bandwidth. The droop of "
        "the sinc³ decimator is taken out. Volts come from the profile’s full scale, so an error that all "
        "channels and gains share points to that assumption.",
        "the gains, their spread and the corners are parameters of the model.",
        tuple(figures),
        tuple(charts),
    )


def decimation(rig: Rig) -> ReportSection:
    """Whether one sine gives the same volts at every decimation."""
    field = rig.profile.fields["decimation"]
    few = len(field.values) <= len(DECIMATIONS)
    decimations = sorted(
        {int(value if few else field.nearest(value)) for value in (field.values if few else DECIMATIONS)}
    )
    usual = int(field.nearest(PREFERRED_DECIMATION))
    gains = {}
    for value in decimations:
        rig.prepare("ecg", rate=RATE, decimation=value)
        gains[value] = _relative_gain(rig)
    with np.errstate(divide="ignore", invalid="ignore"):
        change = 100 * (np.array(list(gains.values())) / gains[usual] - 1)
    largest = np.take_along_axis(change, np.argmax(np.abs(change), axis=0)[None], axis=0)[0]
    misfit = np.median(np.abs(largest)) > 10
    note = f"The profile’s scale_law, {rig.profile.scale_law}, does not fit this chip." if misfit else ""
    curves = Curves("", np.array(decimations, np.float64), change)
    return ReportSection(
        "Gain against decimation",
        "A sinc³ decimator has a gain of the decimation cubed, and the paper does not say how the chip "
        f"scales it. The profile’s law is “{rig.profile.scale_law}”. If that is right, one sine gives the "
        f"same volts at every decimation. The figure is the largest change from decimation {usual}.",
        "it follows the same profile as the driver, so this cannot test the assumption. Only silicon can.",
        (Figure(SCALE_ERROR, rig.by_channel(largest), note),),
        (
            Chart(
                "Change of gain",
                Axis("Decimation"),
                Axis("Change (%)"),
                (curves,),
                ((1, "+1 %"), (-1, "−1 %")),
            ),
        ),
    )


def _relative_gain(rig: Rig) -> Floats:
    """Measured over nominal gain. One small amplitude serves all gains, so the generator is set once."""
    amplitude = rig.profile.constants["full_scale"] / rig.choices("gain")[-1] / 4
    return measure_gain(rig, TEST_TONE, amplitude, SECONDS) / decimator_droop(TEST_TONE, rig.rate)


def _response(rig: Rig, bandwidth: float) -> Response:
    rig.prepare("ecg", rate=rig.highest_rate, bandwidth=bandwidth)
    frequencies = [share * bandwidth for share in SWEEP if share * bandwidth < 0.46 * rig.rate]
    measured = measure_response(rig, frequencies, rig.input_range / 4)
    return Response(
        measured.frequencies, measured.gains / decimator_droop(measured.frequencies, rig.rate)[:, None]
    )


def _published(name: str, value: float, words: str) -> str:
    """`words`, if the paper has this value of the setting `name`."""
    return words if value in default_profile().fields[name].values else ""


def _gain_quantity(nominal: float) -> Quantity:
    low, high = nominal * (1 - GAIN_TOLERANCE), nominal * (1 + GAIN_TOLERANCE)
    return Quantity(
        f"gain_{nominal}",
        f"Gain at setting {nominal}",
        "",
        _published("gain", nominal, str(nominal)),
        low,
        high,
        own_limit=True,
    )


def _corner_figure(rig: Rig, bandwidth: float, response: Response) -> Figure:
    nominal = bandwidth / 1000
    low, high = nominal * (1 - CORNER_TOLERANCE), nominal * (1 + CORNER_TOLERANCE)
    name = f"−3 dB corner at setting {nominal:g} kHz"
    quantity = Quantity(
        f"bandwidth_{bandwidth}",
        name,
        "kHz",
        _published("bandwidth", bandwidth, f"{nominal:g} kHz"),
        low,
        high,
        own_limit=True,
    )
    if response.frequencies.max(initial=0) < 1000 * high:
        return Figure(quantity, {}, f"The bridge’s bus carries only {rig.highest_rate:.0f} rows a second.")
    return Figure(quantity, rig.by_channel(response.upper_corner() / 1000))
