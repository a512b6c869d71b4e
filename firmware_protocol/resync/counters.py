"""Which chips' counters agree, checked from one turn of the bus that the next turn repeats."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import pairwise

from firmware_protocol.resync.checks import address, advanced, distance


def find_cycle(chain: Sequence[int]) -> Sequence[int]:
    """The headers of one turn of the bus from the first on, or none if the next turn is different."""
    if advanced(chain[0], 1) not in chain:
        return ()
    period = chain.index(advanced(chain[0], 1))
    cycle = chain[:period]
    return cycle if chain[period : 2 * period] == [advanced(header, 1) for header in cycle] else ()


def counter_offsets(
    cycle: Sequence[int], offsets: Sequence[int], wanted: Collection[int], counter: int | None
) -> dict[int, int]:
    """By how much each chip's counter is ahead of the timeline, modulo a wrap.

    `offsets` are the ones known so far, by address, and `counter` is where the timeline stands.
    """
    if all(offsets[address(header)] for header in cycle):
        return {}
    if sum(distance(*pair) for pair in pairwise([*cycle, advanced(cycle[0], 1)])) == 1:
        return dict.fromkeys(map(address, cycle), 0)

    def rank(turn: int, now: int, chips: list[int]) -> tuple[int, ...]:
        """Chips that continue as before are right, even against a majority that was reset together."""
        steady = [chip for chip in chips if not offsets[chip]]
        continues = bool(steady) and counter is not None and distance(counter, now) <= 1
        ascending = address(cycle[turn % len(cycle)]) <= address(cycle[turn - 1])
        return continues, sum(chip in wanted for chip in steady), len(chips), ascending, -min(chips)

    # The next row may begin at any packet of the cycle.
    groups: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
    for turn in range(len(cycle), 0, -1):
        for index, header in enumerate(cycle):
            groups[turn, distance(index >= turn, header)].append(address(header))
    turn, now = max(groups, key=lambda group: rank(group[0], group[1], groups[group]))
    # Of two chips with one address, the one that is being decoded sets the offset.
    return {
        address(header): distance(now + (index >= turn), header)
        for index, header in reversed(list(enumerate(cycle)))
    }
