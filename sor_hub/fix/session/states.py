"""The states of a FIX session, its rules, and every transition.

A session outlives its connections and its process. These rules hold in every state:

1. An application message is counted as received only once it has been delivered or rejected. It is
   delivered in sequence, and once.
2. A venue's application message is never rejected or dropped, because it may be a fill. Where the
   session cannot take it in sequence, it is delivered out of turn, and may come again.
3. The stored inbound number never passes a message whose effect is not in the same commit. After a
   crash the peer is therefore asked for exactly what had no effect.
4. No byte is written until a stored outbound number is above that message's. After a crash no
   number is used again.
5. A Logon always waits for a commit, which an instance that has lost its lease cannot make.

The usual path, where the hub is the acceptor (to engines) or the initiator (to venues):

    DISCONNECTED -> AWAITING_LOGON -> SYNCHRONIZING -> ACTIVE -> LOGGING_OUT -> CLOSING

What a message or the time does in each state is in `logon`, `in_session` and `timers`.
"""

from enum import Enum, auto


class State(Enum):
    DISCONNECTED = auto()
    """There is no connection. What is sent gets its number, and the peer finds it as a gap."""
    AWAITING_LOGON = auto()
    """The next message must be the peer's Logon. An initiator has already sent its own."""
    SYNCHRONIZING = auto()
    """Logged on, but either side may still have a gap, so a venue is not yet safe for slices."""
    ACTIVE = auto()
    """Logged on, and open for business."""
    LOGGING_OUT = auto()
    """The hub has sent its Logout. It still reads, since fills may come before the answer."""
    CLOSING = auto()
    """Nothing more is read. What is queued is written, and then the connection is closed."""
    RETIRED = auto()
    """The session takes no further connection. What is left of it can still be stored."""


class Trigger(Enum):
    CONNECTED = auto()
    LOGON_ACCEPTED = auto()
    SYNCHRONIZED = auto()
    LOGOUT_SENT = auto()
    ENDED = auto()
    DISCONNECTED = auto()
    RETIRED = auto()


LOGGED_ON = (State.ACTIVE, State.SYNCHRONIZING)
READING = (*LOGGED_ON, State.LOGGING_OUT, State.AWAITING_LOGON)
CONNECTED = (*READING, State.CLOSING)

# For each trigger, the state that it leads to from each state in which it can happen.
TRANSITIONS: dict[Trigger, dict[State, State]] = {
    Trigger.CONNECTED: {State.DISCONNECTED: State.AWAITING_LOGON},
    Trigger.LOGON_ACCEPTED: {State.AWAITING_LOGON: State.SYNCHRONIZING},
    Trigger.SYNCHRONIZED: {State.SYNCHRONIZING: State.ACTIVE},
    Trigger.LOGOUT_SENT: dict.fromkeys(READING, State.LOGGING_OUT) | {State.CLOSING: State.CLOSING},
    Trigger.ENDED: dict.fromkeys(CONNECTED, State.CLOSING),
    Trigger.DISCONNECTED: dict.fromkeys(CONNECTED, State.DISCONNECTED),
    Trigger.RETIRED: dict.fromkeys((State.DISCONNECTED, State.RETIRED), State.RETIRED),
}


class Permission(Enum):
    """Whether the session may have a connection. It is stored, so it lasts over a failover."""

    ENABLED = auto()
    DISABLED = auto()
    """An operator has disabled it."""
    OUT_OF_STEP = auto()
    """The hub and a venue disagree on a sequence number, and an operator must set it."""
