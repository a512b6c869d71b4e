import numpy as np
import pytest
from scipy import signal

from biosoc_host.dsp.recursion import follow


@pytest.mark.parametrize("pole", [0.0, 1e-12, 0.5, 0.99999, 0.9 + 0.3j])
@pytest.mark.parametrize("rows", [1, 2, 1000])
def test_it_is_the_first_order_recursion(pole, rows):
    target = np.random.default_rng(0).normal(size=(rows, 2))
    start = np.array([3.0, -1.0])
    expected, _ = signal.lfilter([1 - pole], [1, -pole], target, axis=0, zi=pole * start[None])
    assert follow(target, start, pole) == pytest.approx(expected, abs=1e-12)


def test_each_column_follows_with_its_own_pole_and_nothing_of_its_neighbour():
    poles = np.array([0.999, 0.5, 0.9])
    decay = follow(np.zeros((50, 3)), [1e6, 0, 2], poles)
    assert decay == pytest.approx([1e6, 0, 2] * poles ** np.arange(1, 51)[:, None], abs=1e-9, rel=1e-12)
