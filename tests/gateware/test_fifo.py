import random

import pytest
from amaranth.back import rtlil
from amaranth.sim import Simulator

from tools.gateware.design.fifo import RecordFifo


@pytest.mark.parametrize(("capacity", "word_bytes", "record_bytes"), [(64, 4, 12), (48, 4, 48), (33, 11, 11)])
def test_exactly_the_finished_records_that_found_room_come_out(capacity, word_bytes, record_bytes):
    fifo, chance = RecordFifo(capacity, word_bytes, record_bytes), random.Random(3)
    stored, received, drops = bytearray(), bytearray(), []

    async def cycle(ctx, eagerness):
        ctx.set(fifo.bytes.ready, ready := chance.random() < eagerness)
        assert ctx.get(fifo.level) == len(stored) - len(received)
        if ready and ctx.get(fifo.bytes.valid):
            received.append(ctx.get(fifo.bytes.payload))
        await ctx.tick()

    async def pause(ctx, cycles, eagerness):
        ctx.set(fifo.words.valid, 0)
        for _ in range(cycles):
            await cycle(ctx, eagerness)

    async def bench(ctx):
        for _ in range(60):
            record, eagerness = chance.randbytes(record_bytes), chance.choice([0.1, 1])
            length = record_bytes if chance.random() < 0.8 else chance.randrange(1, record_bytes + 1)
            fits = len(stored) - len(received) + record_bytes <= capacity
            for start in range(0, length, word_bytes):
                ctx.set(fifo.words.valid, 1)
                ctx.set(fifo.words.first, start == 0)
                ctx.set(fifo.words.data, int.from_bytes(record[start : start + word_bytes]))
                assert ctx.get(fifo.dropped) == (start == 0 and not fits)
                await cycle(ctx, eagerness)
            drops.append(not fits)
            if fits and start + word_bytes == record_bytes:
                stored.extend(record)
            await pause(ctx, chance.choice([0, 0, 1, record_bytes]), eagerness)
        await pause(ctx, 2 * capacity, 1)

    simulator = Simulator(fifo)
    simulator.add_clock(1e-6)
    simulator.add_testbench(bench)
    simulator.run()
    assert received == stored
    assert len(stored) > 3 * capacity
    assert any(drops)


def test_a_size_that_is_no_power_of_two_costs_only_its_own_memory():
    assert f"memory width 32 size {192 * 1024 // 4} " in rtlil.convert(RecordFifo(192 * 1024, 4, 48))
