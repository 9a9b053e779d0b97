"""Messages as the API's items, and as a FIX log."""

import re
from datetime import UTC

from sqlalchemy import Connection

from control_panel.queries.fix_messages import describe
from control_panel.queries.messages.browsing import Browser
from control_panel.queries.messages.owners import orders_of
from control_panel.queries.reading import Record
from control_panel.queries.stored_messages import Message
from sor_hub.fix.codec import readable, whole_number

MAX_LOG_MESSAGES = 20_000
_MAX_LOG_PAGES = 4
# These would end a line, or command a terminal. SOH stays.
_CONTROL = re.compile(rb"[\x00\x02-\x1f\x7f]")


def items(connection: Connection, messages: list[Message]) -> list[Record]:
    found = []
    for message, order_id in zip(messages, orders_of(connection, messages), strict=True):
        row, fields = message.row, [(tag, readable(value)) for tag, value in message.fields]
        item = {
            "id": str(message.place),
            "pair": row.pair,
            "number": whole_number(message.tags.get("34")),
            "msg_type": readable(message.tags.get("35", "")),
            "order_id": order_id,
            "raw": "".join(f"{tag}={value}|" for tag, value in fields),
        }
        found.append(describe(row.at, row.peer, message.direction, fields) | item)
    return found


def fix_log(browser: Browser, cursor: str | None) -> tuple[bytes, str | None]:
    """A line for each message, oldest first, and the cursor of any that are left out."""
    messages: list[Message] = []
    for _ in range(_MAX_LOG_PAGES):
        found = browser.page(cursor, MAX_LOG_MESSAGES - len(messages))
        messages += found.messages
        if (cursor := found.next) is None or len(messages) == MAX_LOG_MESSAGES:
            break
    lines = [
        f"{message.row.at.astimezone(UTC):%Y%m%d-%H:%M:%S.%f} : ".encode()
        + _CONTROL.sub(b" ", message.raw)
        for message in sorted(messages, key=lambda message: message.place)
    ]
    if cursor:
        lines.insert(0, f"# There may be more. Narrow the time, or add cursor={cursor}".encode())
    return b"".join(line + b"\n" for line in lines), cursor
