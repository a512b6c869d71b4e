"""Synthetic ECGs with known beats."""

import numpy as np

NORMAL = [(0.15, -0.16, 0.025), (-0.1, -0.03, 0.008), (1, 0, 0.011), (-0.25, 0.03, 0.009), (0.3, 0.25, 0.045)]
"""Each wave's height in mV, its seconds from the R peak, and its width."""
VENTRICULAR = [(-1.4, 0, 0.04), (0.5, 0.27, 0.06)]


def rhythm(seconds, interval=0.8):
    """Beats whose intervals swing with breathing and more slowly."""
    beats = [0.5]
    while beats[-1] < seconds:
        swing = 0.04 * np.sin(2 * np.pi * 0.1 * beats[-1]) + 0.02 * np.sin(2 * np.pi * 0.25 * beats[-1])
        beats.append(beats[-1] + interval * (1 + swing))
    return np.array([beat for beat in beats if beat < seconds - 0.4])


def ecg(beats, seconds, rate, waves=NORMAL, noise=1e-5):
    """Volts, (rows,)."""
    time = np.arange(round(seconds * rate)) / rate
    volts = np.random.default_rng(0).normal(0, noise, len(time))
    for beat in beats:
        near = slice(*np.searchsorted(time, [beat - 0.4, beat + 0.6]))
        for height, delay, width in waves:
            volts[near] += 1e-3 * height * np.exp(-(((time[near] - beat - delay) / width) ** 2) / 2)
    return volts
