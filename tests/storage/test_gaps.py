from hypothesis import given
from hypothesis import strategies as st

from biosoc_host.storage.gaps import Loss, difference, losses
from firmware_protocol.blocks import Gap

RANGES = st.lists(st.builds(range, st.integers(0, 30), st.integers(0, 30)), max_size=6)


@given(RANGES, RANGES)
def test_spans_subtract_as_sets_do(ranges, removed):
    rows = [row for span in difference(ranges, removed) for row in span]
    assert rows == sorted(set().union(*ranges) - set().union(*removed))


def test_a_span_that_chips_share_is_one_loss():
    gaps = [Gap(5, 2, 0, "full"), Gap(5, 4, 1, "full"), Gap(7, 2, 0, "full"), Gap(9, 1, 0, "bad")]
    assert losses(gaps) == [Loss(5, 4, (0, 1), "full"), Loss(9, 1, (0,), "bad")]
