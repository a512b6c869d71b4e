"""The loop that owns the bridge, with its sources, clock, events, offsets and recorder."""
