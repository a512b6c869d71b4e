"""The emulated bridge's trigger inputs, and the queue of entries that they make."""

from collections import deque
from collections.abc import Iterable

from firmware_protocol.messages import Trigger

_QUEUE = 256


class TriggerInputs:
    """Each stimulus raises the inputs in `code` for `width` frames. With 0 they fall in the same frame.

    A pulse that is still high when the next begins lasts on, as on a wire.
    """

    def __init__(self, code: int = 1, width: int = 0, both_edges: bool = False) -> None:
        self._code, self._width, self._both_edges = code, width, both_edges
        self._stimuli: deque[int] = deque()
        self._falls_at = 0
        self.entries: list[Trigger] = []
        """Those that wait for the host."""
        self.count = 0
        """Entries made, lost ones included."""
        self.levels = 0

    def expect(self, frames: Iterable[int]) -> None:
        """Note the `frames` of coming stimuli, in ascending order."""
        self._stimuli.extend(frames)

    def run(self, frames: int) -> None:
        """Make the entries of all frames before `frames`."""
        while self._stimuli and self._stimuli[0] < frames:
            frame = self._stimuli.popleft()
            self._fall_before(frame)
            self._falls_at = frame + self._width
            if not self.levels:
                self.levels = self._code if self._width else 0
                self._enter(frame, rose=self._code, fell=self._code & ~self.levels)
        self._fall_before(frames)

    def _fall_before(self, frame: int) -> None:
        if self.levels and self._falls_at < frame:
            self.levels = 0
            if self._both_edges:
                self._enter(self._falls_at, rose=0, fell=self._code)

    def _enter(self, frame: int, rose: int, fell: int) -> None:
        if len(self.entries) < _QUEUE:
            entry = Trigger(frame, self.count % 2**16, rose)
            self.entries.append(entry._replace(fell=fell, levels=self.levels) if self._both_edges else entry)
        self.count += 1
