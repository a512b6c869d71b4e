import numpy as np
import pytest

from biosoc_host.model import ClockPoint
from biosoc_host.reading.summary import lasting_flags, measured_rate


@pytest.mark.parametrize("ppm", [0, 37, -120])
def test_the_measured_rate_is_not_swayed_by_latency_or_stalls(ppm):
    rate, rows = 1000 * (1 + ppm * 1e-6), np.arange(0, 600_000, 1000)
    times = rows / rate + np.random.default_rng(0).exponential(0.005, len(rows))
    times[:3] += 0.5
    times[-40:] += 3
    assert measured_rate(list(map(ClockPoint, rows.tolist(), times))) == pytest.approx(rate, rel=1e-6)


@pytest.mark.parametrize("points", [[], [(0, 0)], [(5, 0), (5, 9)], [(0, 0), (10, 0.01)], [(0, 5), (9, 1)]])
def test_too_few_points_give_no_rate(points):
    assert measured_rate(list(map(ClockPoint._make, points))) is None


def test_any_clipping_is_a_flag_but_a_moment_of_hum_is_not():
    seconds = {"judged": 100, "clipped": 1, "flat": 50, "hum": 1, "noisy": 9, "bridged": 11}
    assert lasting_flags(seconds) == ["clipped", "flat", "bridged"]
