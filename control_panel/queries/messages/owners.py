"""The order that each message belongs to."""

from collections.abc import Sequence
from datetime import timedelta

from sqlalchemy import Connection, select, text

from control_panel.queries.messages.rows import sent_message
from control_panel.queries.stored_messages import Message
from sor_hub.fix.codec import whole_number
from sor_hub.model.ids import long_id, split_id
from sor_hub.model.wire import VENUE_PEER
from sor_hub.store.tables.trading import orders

# An older order with a new order's ClOrdID is another order.
_NEW_ORDER_AGE = timedelta(minutes=1)
_ANY_AGE = timedelta(days=36_500)

_ASKED = """unnest(
    CAST(:names AS text[]), CAST(:peers AS text[]), CAST(:lows AS timestamptz[]),
    CAST(:highs AS timestamptz[])
) WITH ORDINALITY AS asked (name, peer, low, high, place)"""
_LOOK_UPS = {
    "order": " UNION ALL ".join(
        f"""SELECT id FROM orders WHERE {column} = name COLLATE "C" AND session = peer
        AND received_at BETWEEN low AND high"""
        for column in ("cl_ord_id", "cross_id", "seller_cl_ord_id")
    ),
    "allocation": """SELECT attempt_id AS id FROM allocations
        WHERE alloc_id = name AND session = peer AND requested_at BETWEEN low AND high""",
    "fill": """SELECT attempt_id AS id FROM fills
        WHERE exec_id = name COLLATE "C" AND venue = peer AND at BETWEEN low AND high""",
}

_LookUp = tuple[str, str]  # A key of `_LOOK_UPS`, and the name to look for.


def orders_of(connection: Connection, messages: Sequence[Message]) -> list[str | None]:
    subjects = [_subject(connection, message) for message in messages]
    clues = [_clue(message) for message in subjects]
    found = {at: clue for at, clue in enumerate(clues) if isinstance(clue, int)}
    for kind, query in _LOOK_UPS.items():
        asked = [
            (at, clue[1], subjects[at])
            for at, clue in enumerate(clues)
            if isinstance(clue, tuple) and clue[0] == kind
        ]
        if asked:
            found |= _look_up(connection, query, asked)
    # A peer may send any number as an OrderID.
    stored = set(connection.scalars(select(orders.c.id).where(orders.c.id.in_({*found.values()}))))
    return [str(found[at]) if found.get(at) in stored else None for at in range(len(messages))]


def _subject(connection: Connection, message: Message) -> Message:
    """The message itself or, for a peer's Reject, the one that it names by RefSeqNum (45)."""
    number = whole_number(message.tags.get("45"))
    if number and message.direction == "in" and message.tags.get("35") in ("3", "j"):
        return sent_message(connection, message.row, number) or message
    return message


def _clue(message: Message) -> int | _LookUp | None:
    tags = message.tags
    if message.row.peer.startswith(VENUE_PEER):
        for tag in ("11", "41", "548", "70", "379"):
            name = long_id(tags.get(tag, ""))
            if parts := split_id(name, "S") or split_id(name, "A"):
                return parts[0]
        exec_id = tags.get("19") or tags.get("17")
        return ("fill", exec_id) if exec_id else None
    if tags.get("35") in ("J", "P"):
        return "allocation", tags.get("70", "")
    if order_id := whole_number(tags.get("37")):
        return order_id
    reference = tags.get("41") or tags.get("548") or tags.get("11")
    return ("order", reference) if reference else None


def _look_up(
    connection: Connection, query: str, asked: list[tuple[int, str, Message]]
) -> dict[int, int]:
    """For each message, the latest order that had the name when the message was stored."""
    places, names, messages = zip(*asked, strict=True)
    ages = [_NEW_ORDER_AGE if m.tags.get("35") in ("D", "s") else _ANY_AGE for m in messages]
    values = {
        "names": list(names),
        "peers": [message.row.peer.removeprefix(VENUE_PEER) for message in messages],
        "lows": [message.row.at - age for message, age in zip(messages, ages, strict=True)],
        "highs": [message.row.at for message in messages],
    }
    # OFFSET keeps the planner from walking the primary key for the highest id.
    latest = f"SELECT place, (SELECT max(id) FROM ({query} OFFSET 0) named) FROM {_ASKED}"
    answers = connection.execute(text(latest), values)
    return {places[place - 1]: order_id for place, order_id in answers if order_id}
