"""An order's FIX messages, found in the stored batches around the times in its records."""

from collections.abc import Callable, Iterator
from datetime import datetime

from sqlalchemy import Connection, text

from control_panel.queries.fix_names import field_name, value_name
from control_panel.queries.reading import Record
from control_panel.queries.search import attempt_id_in
from control_panel.queries.stored_messages import split_messages
from sor_hub.fix.codec import Fields, readable, split_fields
from sor_hub.model.ids import short_id
from sor_hub.model.wire import VENUE_PEER

ROWS_PER_MOMENT = 8
MAX_MOMENTS = 100  # for each peer

_ROWS = text("""
SELECT m.at, m.received, m.sent FROM (
    SELECT near.*
    FROM unnest(CAST(:moments AS timestamptz[])) moment, LATERAL (
        SELECT at, day, generation FROM messages
        WHERE pair = :pair AND peer = :peer AND day >= :day AND at >= moment
        ORDER BY at LIMIT :rows
    ) near
    UNION (  -- a cancel request has no moment of its own, but comes just before the end
        SELECT at, day, generation FROM messages
        WHERE pair = :pair AND peer = :peer AND day >= :day AND at BETWEEN :began AND :ended
        ORDER BY at DESC LIMIT :rows
    )
) wanted, LATERAL (
    SELECT at, received, sent FROM messages
    WHERE pair = :pair AND peer = :peer AND at = wanted.at AND day = wanted.day
      AND generation = wanted.generation LIMIT 1
) m
ORDER BY m.at, wanted.generation
""")

Belongs = Callable[[Fields], bool]


def read_messages(connection: Connection, story: Record) -> list[Record]:
    found: list[Record] = []
    for peer, moments in _moments(story).items():
        at_venue = peer.startswith(VENUE_PEER)
        needles, belongs = _at_venue(story) if at_venue else _upstream(story)
        rows = connection.execute(
            _ROWS,
            {
                "moments": sorted(moments)[:MAX_MOMENTS],
                "pair": story["pair"],
                "peer": peer,
                "day": story["day"],
                "began": story["received_at"],
                "ended": story["finished_at"] or story["deadline_at"],
                "rows": ROWS_PER_MOMENT,
            },
        )
        sent_numbers: set[str | None] = set()
        for at, received, sent in rows:
            both = (("in", received), ("out", sent))
            for direction, batch in reversed(both) if at_venue else both:
                for fields in _candidates(batch, needles):
                    tags = dict(fields)
                    rejects_ours = direction == "in" and tags.get("45", "") in sent_numbers
                    if rejects_ours or belongs(fields):
                        found.append(describe(at, peer, direction, fields))
                        if direction == "out":
                            sent_numbers.add(tags.get("34"))
    return sorted(found, key=_place)


def _place(message: Record) -> tuple[datetime, int]:
    """A message's sort key.

    A request to a venue is stored with the batch after the one that sent it, so within a batch it
    comes before the messages received.
    """
    if message["direction"] == "in":
        return message["at"], 1
    return message["at"], 0 if message["peer"].startswith(VENUE_PEER) else 2


def _moments(story: Record) -> dict[str, set[datetime]]:
    """For each peer, when it is known to have spoken or been spoken to."""
    shared = [story["finished_at"]]
    for row in story["breaks"]:
        shared += [row["opened_at"], row["closed_at"]]
    for row in story["allocations"]:
        shared += [row["requested_at"], row["answered_at"]]
    reported = [report["at"] for report in story["reports"]]
    moments = {story["session"]: [story["received_at"], *reported]}
    for row in story["allocations"]:
        moments.setdefault(row["session"], [])
    for row in story["slices"]:
        known = moments.setdefault(VENUE_PEER + row["venue"], [])
        known += [row["decided_at"], row["answered_at"]]
    for row in story["fills"]:
        known = moments.setdefault(VENUE_PEER + row["venue"], [])
        known += [row["at"], *(revision["at"] for revision in row["revisions"])]
    return {peer: {at for at in known + shared if at} for peer, known in moments.items()}


def _upstream(story: Record) -> tuple[set[str], Belongs]:
    names = {story[key] for key in ("cl_ord_id", "cross_id", "seller_cl_ord_id")} - {None}
    alloc_ids = {row["alloc_id"] for row in story["allocations"]}

    def belongs(fields: Fields) -> bool:
        tags = dict(fields)
        if tags.get("35") in ("J", "P"):
            return tags.get("70") in alloc_ids
        if tags.get("37", "").isdecimal():
            return bool(tags["37"] == story["id"])
        return any(tag in ("11", "41", "548") and value in names for tag, value in fields)

    return {story["id"], *names, *alloc_ids}, belongs


def _at_venue(story: Record) -> tuple[set[str], Belongs]:
    executions = {(row["order_id"], row["exec_id"]) for row in story["fills"]}

    def belongs(fields: Fields) -> bool:
        named = [value for tag, value in fields if tag in ("11", "41", "548", "70", "379")]
        if named:
            return any(str(attempt_id_in(value)) == story["id"] for value in named)
        tags = dict(fields)
        return any((tags.get("37"), tags.get(tag)) in executions for tag in ("17", "19"))

    short_ids = (short_id(row["id"]) for row in story["slices"])
    return {story["id"], *short_ids, *(exec_id for _, exec_id in executions)}, belongs


def _candidates(batch: bytes, needles: set[str]) -> Iterator[Fields]:
    """A batch holds hundreds of messages, so only the likely ones are split into fields."""
    for raw in split_messages(batch):
        message = raw.decode("latin-1")
        likely = "\x0145=" in message or any(needle in message for needle in needles)
        if likely or not message.isascii():
            yield [(tag, readable(value)) for tag, value in split_fields(message)]


def describe(at: datetime, peer: str, direction: str, fields: Fields) -> Record:
    tags = dict(fields)
    kind = tags.get("35", "")
    return {
        "at": at,
        "peer": peer,
        "direction": direction,
        "type": value_name("35", kind) or kind,
        "exec_type": value_name("150", tags.get("150", "")),
        "fields": [
            {"tag": tag, "name": field_name(tag), "value": value, "meaning": value_name(tag, value)}
            for tag, value in fields
        ],
    }
