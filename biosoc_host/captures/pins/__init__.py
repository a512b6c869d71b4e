"""From the levels of pins over time to the dataport's bytes."""
