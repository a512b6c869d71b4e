"""Four related front ends, as data for the analog blocks. They are models alone, with no wire protocol."""

from biosoc_host.comparison.frontends.chain import FrontEnd
from biosoc_host.comparison.frontends.designs import Design, designs

__all__ = ["Design", "FrontEnd", "designs"]
