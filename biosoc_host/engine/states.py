"""The engine's states, and the only ways between them.

The engine is idle until someone wants rows. It then settles the electrode offsets, and streams until the
last of its users has left. A device that stops sending, or whose cable is pulled, is waited for: the stream
and its recordings stay open, and the missing rows become a gap. Settling deals with such faults by itself.
"""

from enum import Enum, StrEnum, auto


class State(StrEnum):
    IDLE = auto()
    SETTLING = auto()
    STREAMING = auto()
    SILENT = auto()
    DISCONNECTED = auto()
    ENDED = auto()


class Input(Enum):
    """What can happen to the engine."""

    START = auto()
    """The first user wants rows."""
    SETTLED = auto()
    DATA = auto()
    """Rows came, or the bridge returned and was verified."""
    NO_DATA = auto()
    UNPLUGGED = auto()
    STOP = auto()
    """The last user left, or the stream failed."""
    CLOSE = auto()


TRANSITIONS: dict[State, dict[Input, State]] = {
    State.IDLE: {Input.START: State.SETTLING, Input.CLOSE: State.ENDED},
    State.SETTLING: {Input.SETTLED: State.STREAMING, Input.STOP: State.IDLE},
    State.STREAMING: {
        Input.DATA: State.STREAMING,
        Input.NO_DATA: State.SILENT,
        Input.UNPLUGGED: State.DISCONNECTED,
        Input.STOP: State.IDLE,
    },
    State.SILENT: {
        Input.DATA: State.STREAMING,
        Input.NO_DATA: State.SILENT,
        Input.UNPLUGGED: State.DISCONNECTED,
        Input.STOP: State.IDLE,
    },
    State.DISCONNECTED: {
        Input.DATA: State.STREAMING,
        Input.UNPLUGGED: State.DISCONNECTED,
        Input.STOP: State.IDLE,
    },
    State.ENDED: {},
}


class StateMachine:
    """A state that changes only as `TRANSITIONS` allows."""

    def __init__(self, state: State = State.IDLE) -> None:
        self.state = state

    def handle(self, happened: Input) -> None:
        """Go to the next state. An input that the table does not list is a bug."""
        if happened not in TRANSITIONS[self.state]:
            raise RuntimeError(f"{happened.name} cannot happen while the engine is {self.state}")
        self.state = TRANSITIONS[self.state][happened]
