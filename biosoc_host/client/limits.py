"""How much the daemon accepts from anyone. docs/reference/api.md states the same figures."""

BODY_BYTES = 65_536
BODY_SECONDS = 5.0
"""For a request's body to arrive."""
CONNECTIONS = 128
"""Of any kind. Without a limit, clients could use up the file handles that the recording needs."""
IDLE_SECONDS = 15.0
"""After this long without a request, an HTTP connection is closed."""
CLIENTS = 32
"""WebSockets, of the live page and for samples together."""
STALL_SECONDS = 30.0
"""A WebSocket that takes nothing for this long is dropped."""
BACKLOG_SECONDS = 5.0
"""Of samples, waiting for a slow client. All clients share the same blocks."""
MESSAGE_BYTES = 4096
MESSAGES_PER_SECOND = 200
"""From a WebSocket's client."""
NAME = 100
"""Characters in a recording's name."""
MARKERS_PER_SECOND = 200
MARKER_AGE = 3600
"""Seconds by which a marker's own time may lie in the past."""
STARTS_PER_SECOND = 20
WRITES = 2000
"""To registers, in one request."""
BINS = 4096
"""Across one trace of the live page."""
LISTED = 500
"""Recordings in the list of files."""
OPEN_RECORDINGS = 3
"""Kept open for viewers. Further ones are opened again as they are needed."""
DOWNLOADS = 2
"""At one time."""
TICKET_SECONDS = 60
"""For which a link that works once stays valid."""
