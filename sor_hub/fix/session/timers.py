"""What time does to a session: heartbeats, overdue resends, and waits that run out."""

from sor_hub.fix.session import logon
from sor_hub.fix.session.actions import Signal
from sor_hub.fix.session.context import Context
from sor_hub.fix.session.states import LOGGED_ON, State

_STALL_US = 1_000_000  # A longer wait between two ticks means that the hub itself stood still.
_RESEND_REQUEST_WAIT_US = 5_000_000


def tick(session: Context, paused: bool) -> None:
    """`paused` says that the hub is not reading, so that silence is not the peer's fault."""
    connection, now_us = session.connection, session.now_us
    excused = paused or now_us - connection.ticked_us > _STALL_US
    connection.ticked_us = now_us
    if 0 < connection.close_by_us < now_us:
        session.drop("its logout was not completed")
    if session.state is State.CLOSING:
        return
    connection.heard = connection.heard or excused
    since_us = now_us - connection.heartbeat_checked_us
    if not (session.state in LOGGED_ON and 0 < since_us < connection.heartbeat_check_every_us):
        _check_heartbeat(session)
    gaps = connection.gaps
    if excused or not connection.outbox.idle:
        gaps.excuse(now_us)
        connection.synchronize_by_us = now_us + logon.SYNCHRONIZE_WAIT_US
    if not gaps.highest:
        if now_us > connection.synchronize_by_us:
            logon.synchronized(session)
    elif gaps.is_overdue(session.next_in, now_us):
        if gaps.hopeless:
            session.end(f"message {session.next_in} was asked for and never sent")
        else:
            session.send_session("2", gaps.request)


def _check_heartbeat(session: Context) -> None:
    connection = session.connection
    if connection.heard and session.state is not State.AWAITING_LOGON:
        # QuickFIX never sees application messages, so a Heartbeat tells it that the peer is alive.
        session.quickfix.receive("0")
    else:
        session.quickfix.tick()
    connection.heard, connection.heartbeat_checked_us = False, session.now_us
    session.follow_quickfix()


def forget_arrived(session: Context, unacknowledged_bytes: int, paused: bool) -> None:
    """Forget the upstream messages that the peer is known to have."""
    undelivered, connection = session.undelivered, session.connection
    if connection.outbox.resends:
        return
    news = undelivered.keep_last(connection.outbox.size_bytes + unacknowledged_bytes)
    # A peer that asks for its gap in pieces has not finished until it stops asking.
    waited_us = session.now_us - max(connection.logon_us, connection.resend_asked_us)
    waited = waited_us > _RESEND_REQUEST_WAIT_US
    settled = waited and session.state in LOGGED_ON and connection.outbox.idle and not paused
    if settled and undelivered.missed:
        undelivered.missed.clear()  # By now the peer has asked for whatever it lacked.
        news = True
    if news:
        session.actions.append(Signal.COMMIT)
