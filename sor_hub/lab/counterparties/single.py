"""Sending one order, and telling its reports in words."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum

from sor_hub.fix.codec import readable
from sor_hub.lab.counterparties.engine import Address, Engine, LogonRefused, exec_type
from sor_hub.lab.counterparties.orders import Request
from sor_hub.lab.counterparties.session import Message
from sor_hub.model.errors import HubError


class ExitStatus(IntEnum):
    """1 is for an order that was never sent, and 2 for a wrong command line."""

    FILLED = 0
    PART_FILLED = 3
    NO_TRADE = 4
    REJECTED = 5
    UNKNOWN = 6


async def send_one(
    engine: Engine, address: Address, request: Request, wait_s: float, say: Callable[[str], None]
) -> ExitStatus:
    status = ExitStatus.UNKNOWN
    answered = asyncio.Event()
    number = 0

    def hear(message: Message) -> None:
        nonlocal status
        kind = message["35"]
        if kind == "8" and (message.get("548") or message.get("11")) == request.reference:
            say(in_words(message))
            outcome = _status_of(message)
        elif kind in ("3", "j") and message.get("45") == str(number):
            tag = f" (tag {message['371']})" if "371" in message else ""
            say(f"Rejected: {readable(message.get('58', 'no reason given'))}{tag}")
            outcome = ExitStatus.REJECTED
        else:
            if kind == "8":
                earlier = readable(message.get("11", ""))
                say(f"About the earlier order {earlier}: {in_words(message)}")
            return
        if outcome is not None and not answered.is_set():
            status = outcome
            answered.set()

    engine.on_message = hear
    try:
        connection = await engine.connect(address)
    except LogonRefused as error:
        raise HubError(f"{error}. {_advice(engine)}") from error
    try:
        number = engine.session.next_out
        engine.submit(request)
        endings = [asyncio.create_task(event.wait()) for event in (answered, connection.closed)]
        with suppress(asyncio.CancelledError):  # Ctrl-C: the order has gone, so say so
            await asyncio.wait(endings, timeout=wait_s, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await engine.stop()
    if not answered.is_set():
        say(f"No final report came. Order {request.reference} may have traded: look it up first.")
    return status


def _advice(engine: Engine) -> str:
    name = engine.session.sender
    if "BeginString" in engine.session.ending:
        return f"Give the version of session {name} with --fix-version"
    if "too low" in engine.session.ending.lower():
        return (
            f"Session {name} has sequence numbers that an engine may rely on. Use a session with "
            "reset_on_logon = true, or give --reset if no engine uses this one"
        )
    return (
        f"Check that the hub is {engine.session.target}, that it has a session {name} that is not "
        "logged on, and that session's password, allowed addresses and TLS; its log says which"
    )


def _status_of(report: Message) -> ExitStatus | None:
    kind = exec_type(report)
    if kind == "F":
        return ExitStatus.FILLED if report.get("39") == "2" else ExitStatus.PART_FILLED
    return {"4": ExitStatus.NO_TRADE, "8": ExitStatus.REJECTED}.get(kind)


def in_words(report: Message) -> str:
    def field(tag: str) -> str:
        return readable(report.get(tag, "?"))

    trade = f"{field('32')} {field('55')} at {field('31')} on {field('30')}"
    why = ": ".join(field(tag) for tag in ("20010", "58") if tag in report)
    match exec_type(report):
        case "0":
            return f"Accepted as order {field('37')}"
        case "F" if report.get("20011") == "Y":
            return f"Late fill: {trade}, making {field('14')} of {field('38')}"
        case "F" if report.get("39") == "2":
            return f"Filled: {trade}"
        case "F":
            return f"Part filled: {trade}; the rest of {field('38')} is cancelled"
        case "4":
            return f"No trade: {why}"
        case "8":
            return f"Rejected: {why}"
        case "H":
            return f"Busted: trade report {field('19')}"
        case "G":
            return f"Corrected: trade report {field('19')} is now {trade}"
    return f"Status: {field('14')} of {field('38')} filled"
