"""The model's own figures. None was measured by us.

FITTED: chosen so that the model meets a published measurement. ASSUMED: nothing is published. The circuit's
constants, which the host needs as well, are in the chip profile.
"""

RESISTOR_TOLERANCE = 1e-3
"""FITTED: most channels start below 80 dB of CMRR, and the worst case is within reach of the trim."""
BOARD_RESISTANCE = 0.5
"""ASSUMED: the most ohms that the board adds to R4."""
GAIN_TOLERANCE = 3e-3
"""FITTED to under 1 % between channels."""
CROSSTALK = 10 ** (-72 / 20)
"""FITTED to under −60 dB. It reaches the two neighbours on the same chip."""

OFFSET_CHOPPED = 30e-6
"""FITTED: the most volts of offset at the lowest bias, to be under 34 µV."""
OFFSET_BIAS_EXPONENT = -0.4
"""FITTED to under 12 µV at the highest bias."""
OFFSET_UNCHOPPED = 300e-6
"""ASSUMED."""

WHITE_FLOOR = 3.1e-9
"""FITTED: V/√Hz that no bias removes."""
WHITE_AT_LOWEST_BIAS = 16.0e-9
"""FITTED: V/√Hz on top of that, whose power falls as the bias rises."""
FLICKER_CHOPPED = 5e-9
"""FITTED: V/√Hz of 1/f noise at 1 Hz."""
FLICKER_UNCHOPPED = 170e-9
"""FITTED to 3.1 to 3.6 µVpp in the ECG band."""
NOISE_TOLERANCE = 0.02
"""ASSUMED: between channels."""
CONVERTER_NOISE = 2.5e-6
"""ASSUMED: the modulator's thermal noise, rms of full scale, at its lowest bias and decimation 256."""
QUANTISATION_NOISE = 2.2e-6
"""What the bit model's modulator leaves at decimation 256, rms of full scale."""

CUBIC = 0.0085
"""FITTED to a peak SNDR of 75 dB: the postamplifier compresses a full-scale input by this much."""
OVERRANGE = 1.05
"""ASSUMED: the postamplifier saturates at this many full scales, so that the converter clips first."""
LOW_PASS_Q = 0.5**0.5
"""ASSUMED: Butterworth, so 3 dB down at the bandwidth."""
DISCHARGE_TIME = 0.005
"""ASSUMED: the external high-pass's time constant in seconds while `block_enable` is on."""

GENERATOR_ROWS = 32
"""ASSUMED: rows in one period of the on-chip sine."""
GENERATOR_LEVEL = 0.5
"""ASSUMED: its peak, of full scale."""

BAD_NOISE = 5.0
"""A bad channel has this many times the noise,"""
BAD_GAIN = 0.95
"""this much of the gain,"""
BAD_BOARD_RESISTANCE = 9.0
"""and these ohms in series with R4, which no trim makes up for."""

DIGITAL_POWER = 2.7e-3
"""ASSUMED: watts of a chip with every channel off, at a rate of zero."""
ENERGY_PER_ROW = 0.4e-6
"""ASSUMED: joules."""
POWER_PER_ADC_BIAS = 0.4e-3
"""ASSUMED: watts per channel."""
POWER_PER_FRONTEND_BIAS = 0.8887e-3
"""FITTED with the next to 28.7 mW in low power at 500 Hz, and 209.8 mW in low noise at 50 kHz."""
CHANNEL_POWER = 1.2913e-3
"""FITTED: watts per channel that no bias changes."""
