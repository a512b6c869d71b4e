"""The reference FPGA bridge. See docs/internals/gateware.md and docs/reference/link-protocol.md."""
