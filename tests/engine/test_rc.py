import numpy as np
import pytest

from biosoc_host.engine.rc import fit_time_constants


def test_a_time_constant_is_found_under_drift_and_signal_or_not_at_all():
    times, random = np.arange(10)[:, None] / 10, np.random.default_rng(0)
    given = np.array([0.08, 0.12, 0.2, 0.1, 0.1, 0.1])
    levels = 0.025 * np.exp(-times / given) + 2e-3 * times + random.normal(0, 30e-6, (10, 6))
    levels[:, 3] += random.normal(0, 2e-3, 10)
    levels[:, 4] = 0.08
    levels[3, 5] = np.nan
    found = fit_time_constants(levels, 0.1, 0.04)
    assert found[:3] == pytest.approx(given[:3], rel=0.02)
    assert np.isnan(found[3:]).all()
