"""The reference FPGA bridge. See docs/guides/hardware.md and docs/reference/link-protocol.md."""
