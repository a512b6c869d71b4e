"""The chip authors' test of the configuration port."""

import logging

from biosoc_host.bench.findings import Figure, Quantity, ReportSection
from biosoc_host.bench.rig import Rig
from biosoc_host.driver.selftest import check_registers

log = logging.getLogger(__name__)

BAD_BITS = Quantity(
    "bad_register_bits", "Register bits that fail", "", "no errors", maximum=0, read_back=False, decimals=0
)


def registers(rig: Rig) -> ReportSection:
    """How many bits of each chip fail to read back."""
    log.info("testing the registers: the general-purpose outputs will toggle")
    bad = check_registers(rig.device)
    figure = Figure(
        BAD_BITS,
        {(chip, None): sum(bit.chip == chip for bit in bad) for chip in rig.device.chips},
        note="; ".join(map(str, bad[:3])),
    )
    return ReportSection(
        "Registers",
        "Patterns are written into the writable bits of all 100 registers of each chip and read back.",
        "this exercises the driver and the link, and no chip.",
        (figure,),
    )
