"""Bounds the time spent on damaged bytes, so that no stream decodes at less than about 5 MB/s.

Work is counted, not timed: the result is then the same on every computer, and wherever the bytes are cut.
Its unit is the byte. Each byte of the stream pays for one unit, and a microsecond of work costs about seven.
"""

INITIAL_CREDIT = 1 << 16
MAX_CREDIT = 1 << 24
"""Clean bytes take next to no work, and so save up for a later burst of damage."""
BONUS_BYTES = 1 << 21
"""So many trusted bytes pay twice, until any are skipped. That saves a short capture with many faults, in 0.3 s."""
SKIP_FACTOR = 3
"""Skipped bytes pay a third, which leaves a margin for work that costs more than is counted."""
MAX_DEBT = 1 << 15
"""Finding all chips again after a fault may overdraw the budget by this much."""


class Cost:
    """What each kind of work costs."""

    PACKET = 30
    ROW = 250
    JUMP = 350
    GAP = 600
    BULK = 1800
    EXAMINATION = 270
    CONFIRMATION = 10
    CHIP = 18
    ALIGNMENT = 90
    RANKING = 450
    HISTORY_BYTES_PER_BYTE = 64


class WorkBudget:
    """The balance of bytes read and work done. An `unlimited` one never runs out."""

    def __init__(self, unlimited: bool) -> None:
        self._unlimited = unlimited
        self._bonus_left = BONUS_BYTES
        self._paid_at = -INITIAL_CREDIT
        """The position in the stream at which all work so far is paid for."""

    def charge(self, cost: int) -> None:
        """Count work that was done."""
        if not self._unlimited:
            self._paid_at += cost

    def reward(self, trusted_bytes: int) -> None:
        """Count bytes that were decoded."""
        bonus = min(trusted_bytes, self._bonus_left)
        self._bonus_left -= bonus
        self._paid_at -= bonus

    def bytes_to_skip(self, position: int) -> int:
        """How many bytes from `position` on must go unexamined, after a fault there."""
        self._paid_at = max(self._paid_at, position - MAX_CREDIT)
        debt = max(self._paid_at - position, 0)
        self._bonus_left *= not debt
        self._paid_at += (SKIP_FACTOR - 1) * debt
        return SKIP_FACTOR * debt

    def is_exhausted(self, position: int) -> bool:
        """Whether even a packet that follows a trusted one must be given up."""
        return self._paid_at - position > MAX_DEBT
