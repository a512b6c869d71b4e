"""The FT245 interface alone, against the model of the FT232H."""

import random
from itertools import groupby

import pytest
from amaranth import ClockDomain, Module
from amaranth.sim import Simulator

from tools.gateware.design.ft245 import FLUSH_CYCLES, Ft245
from tools.gateware.simulation.ft232h import Ft232h

FLUSH = 0x100


@pytest.mark.parametrize("stalls", [0, 0.05, 0.3])
def test_no_byte_is_lost_repeated_or_overtaken_wherever_txe_or_rxf_rises(stalls):
    chance = random.Random(1)
    upward, downward = chance.randbytes(600), chance.randbytes(200)
    top = Module()
    top.domains.sync = domain = ClockDomain()
    top.submodules.ft245 = ft245 = Ft245()
    top.submodules.ft232h = ft232h = Ft232h(ft245.pins, domain.clk, stalls, seed=2)
    ft232h.write(downward)
    received = bytearray()

    async def send(ctx):
        for byte in (*upward[:-1], upward[-1] | FLUSH):
            ctx.set(ft245.to_host.payload, byte)
            ctx.set(ft245.to_host.valid, 1)
            await ctx.tick().until(ft245.to_host.ready)
        ctx.set(ft245.to_host.valid, 0)
        await ctx.negedge(ft245.pins.siwu_n)
        await ctx.tick().repeat(2)

    async def receive(ctx):
        """Like a FIFO, it stops being ready only by taking a byte."""
        while len(received) < len(downward):
            ctx.set(ft245.from_host.ready, 1)
            received.extend(await ctx.tick().sample(ft245.from_host.payload).until(ft245.from_host.valid))
            if chance.random() < 0.3:
                ctx.set(ft245.from_host.ready, 0)
                await ctx.tick().repeat(chance.randint(1, 20))

    simulator = Simulator(top)
    simulator.add_clock(1 / 60e6)
    simulator.add_process(ft232h.process)
    simulator.add_testbench(send)
    simulator.add_testbench(receive)
    simulator.run()
    assert ft232h.read() == upward
    assert received == downward
    assert ft232h.refusals >= (20 if stalls else 1)


def test_a_byte_that_comes_during_a_flush_waits_for_its_end():
    top, pulses = Module(), []
    top.domains.sync = domain = ClockDomain()
    top.submodules.ft245 = ft245 = Ft245()
    top.submodules.ft232h = ft232h = Ft232h(ft245.pins, domain.clk, stalls=0, seed=0)

    async def send(ctx):
        for pause in range(1, 3 * FLUSH_CYCLES):
            ctx.set(ft245.to_host.payload, pause | FLUSH)
            ctx.set(ft245.to_host.valid, 1)
            await ctx.tick().until(ft245.to_host.ready)
            ctx.set(ft245.to_host.valid, 0)
            await ctx.tick().repeat(pause)

    async def watch(ctx):
        async for *_, level in ctx.tick().sample(ft245.pins.siwu_n):
            pulses.append(level)

    simulator = Simulator(top)
    simulator.add_clock(1 / 60e6)
    simulator.add_process(ft232h.process)
    simulator.add_process(watch)
    simulator.add_testbench(send)
    simulator.run()
    assert ft232h.read() == bytes(range(1, 3 * FLUSH_CYCLES))
    assert {len(list(run)) for level, run in groupby(pulses) if not level} == {FLUSH_CYCLES}


def test_before_the_first_edge_of_clkout_no_strobe_is_low_and_the_bus_is_free():
    ft245, levels = Ft245(), []
    pins = ft245.pins

    async def bench(ctx):
        levels.extend(
            ctx.get(pin) for pin in (pins.rd_n, pins.wr_n, pins.oe_n, pins.siwu_n, pins.data_enable)
        )

    simulator = Simulator(ft245)
    simulator.add_testbench(bench)
    simulator.run()
    assert levels == [1, 1, 1, 1, 0]
