"""A running count of what was lost, in constant memory."""

from collections import Counter
from collections.abc import Iterable

from biosoc_host.storage.gaps import continues
from firmware_protocol.blocks import Gap


class Losses:
    """A span that several chips share, or that goes on over many blocks, counts once."""

    def __init__(self) -> None:
        self.by_cause: Counter[str] = Counter()
        self.rows = 0
        """Rows in which any chip is missing."""
        self._counted_to = 0
        self._latest: dict[int, Gap] = {}

    @property
    def count(self) -> int:
        return self.by_cause.total()

    def add(self, gaps: Iterable[Gap]) -> None:
        begun = set()
        for gap in sorted(gaps):
            if gap.chip not in self._latest or not continues(gap, self._latest[gap.chip]):
                begun.add((gap.row, gap.cause))
            self._latest[gap.chip] = gap
            self.rows += max(gap.row + gap.length - max(gap.row, self._counted_to), 0)
            self._counted_to = max(self._counted_to, gap.row + gap.length)
        if begun:
            # Replaced whole, since other threads read it.
            self.by_cause = self.by_cause + Counter(cause for _, cause in begun)
