"""Runs biosoc on the real libusb, with the virtual FT232H in the place of the kernel and the device."""
