"""News for a device that does not read fill no memory, and what is dropped is reported."""

import io
import logging
import threading
from fractions import Fraction

import numpy as np

from biosoc_host.engine import pipe
from biosoc_host.engine.messages import LOG, Delivery, LogEntry, Outcome, Progress
from biosoc_host.model import Block, Channel, Event, Setup
from firmware_protocol.profile import default_profile

SETUP = Setup(Fraction(100), (Channel("a", 0, 0, "ecg", 1.0),), default_profile(), {}, "test", True)


class FullPipe(io.BytesIO):
    def __init__(self):
        super().__init__()
        self.writing, self.drained = threading.Semaphore(0), threading.Event()

    def write(self, data):
        self.writing.release()
        self.drained.wait()
        return super().write(data)


def delivery(row):
    samples = np.full((10, 1), row, np.int32)
    return Delivery(
        row, Block(row, samples, samples.astype(np.uint16), (), SETUP, (Event(row, "x", "marker"),))
    )


def test_a_blocked_outbox_drops_blocks_and_log_entries_but_no_event_or_outcome(monkeypatch):
    monkeypatch.setattr(pipe, "LIVE_BYTES", 10_000)
    outbox = pipe.Outbox(full := FullPipe())
    outbox.post(1, delivery(0))
    full.writing.acquire()
    for row in range(10, 20_000, 10):
        outbox.post(1, delivery(row))
        outbox.post(2, Progress(rows=row))
        outbox.post(LOG, LogEntry("biosoc_host", logging.WARNING, "again"))
    outbox.post(2, Outcome(error=ZeroDivisionError("a bug")))
    full.drained.set()
    full.writing.acquire()
    outbox.post(1, delivery(20_000))
    outbox.close(None)

    news = [each for _, each in pipe.receive_news(io.BytesIO(full.getvalue()))]
    blocks = [each.block for each in news if isinstance(each, Delivery)]
    assert len(blocks) < 15
    assert all((block.samples == block.row).all() and block.setup is blocks[0].setup for block in blocks)
    assert [event.row for block in blocks for event in block.events] == list(range(0, 20_001, 10))
    assert [each.rows for each in news if isinstance(each, Progress)] == [19_990]
    texts = [each.text for each in news if isinstance(each, LogEntry)]
    assert texts == ["again"] * 1000 + ["999 log messages were dropped"]
    assert ["ZeroDivisionError: a bug" in str(each.error) for each in news if isinstance(each, Outcome)] == [
        True
    ]
