"""An order's history as a list of steps in time, each placed against the budget."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from control_panel.queries.reading import Record, milliseconds
from control_panel.wording import ms, number, sentence, tone, words
from sor_hub.model.attempts import BreakState, FillState
from sor_hub.model.naming import in_words


@dataclass(frozen=True)
class Step:
    at: datetime
    who: str
    what: str
    tone: str = "off"
    note: str = ""
    until: datetime | None = None  # a slice is a bar; the rest are points


@dataclass(frozen=True)
class Timeline:
    start: datetime
    span_ms: float
    budget_ms: float
    steps: list[Step]

    def offset_ms(self, moment: datetime) -> float:
        return milliseconds(self.start, moment) or 0

    def x(self, moment: datetime) -> float:
        """A percentage. What came long after the order ended sits at the right-hand edge."""
        return round(min(max(100 * self.offset_ms(moment) / self.span_ms, 0), 100), 2)

    @property
    def shows_budget(self) -> bool:
        return self.budget_ms <= self.span_ms

    @property
    def budget_x(self) -> float:
        return round(100 * self.budget_ms / self.span_ms, 2)


def build_timeline(story: Record) -> Timeline:
    received = Step(story["received_at"], story["session"], "Order received")
    reports = list(_reports(story))
    acks = [step for step in reports if step.what == "ACK"]
    others = [step for step in reports if step.what != "ACK"]
    # Steps of the same instant keep this order, which is that of cause and effect.
    steps = [received, *acks, *_venues(story), *others, *_breaks(story)]
    steps.sort(key=lambda step: step.at)
    budget_ms, took_ms = story["budget_ms"], story["took_ms"]
    # An order that took a small part of its budget would be a row of dots at the left-hand edge.
    is_quick = took_ms is not None and took_ms < budget_ms / 3
    span_ms = max(took_ms if is_quick else budget_ms, 1) * 1.1
    return Timeline(story["received_at"], span_ms, budget_ms, steps)


def _terms(quantity: object, price: object) -> str:
    return f"{number(str(quantity))} at {number(str(price))}"


def _venues(story: Record) -> Iterator[Step]:
    for row in story["slices"]:
        answer = words(row["state"])
        if row["violation"]:
            answer = "timed out" + (", outcome unknown" if row["state"] == "unknown" else "")
        elif row["took_ms"] is not None:
            answer += f" in {ms(row['took_ms'])} ms"
        if row["violation"] and row["took_ms"] is not None:
            answer += f", {words(row['state'])} after {ms(row['took_ms'])} ms"
        mpids = " and ".join(filter(None, (row["mpid"], row["seller_mpid"])))
        name = row["venue_symbol"] and f"as {in_words(row['venue_symbol'], row['venue_suffix'])}"
        ids = row["id"] + (f", sent as {row['short_id']}" if row["short_id"] else "")
        facts = (row["text"], name, f"MPID {mpids}", "post-only" * row["post_only"], ids)
        yield Step(
            row["sent_at"] or row["decided_at"],
            row["venue"],
            f"Slice {row['number']}, {_terms(row['quantity'], row['price'])}: {answer}",
            "warn" if row["violation"] else tone(row["state"]),
            " · ".join(filter(None, facts)),
            row["answered_at"] or story["finished_at"] or story["deadline_at"],
        )
        for fill in story["fills"]:
            if fill["slice_number"] == row["number"]:
                yield from _fill(fill)


def _fill(fill: Record) -> Iterator[Step]:
    changes = fill["revisions"]
    terms = [_terms(change["old_quantity"], change["old_price"]) for change in changes]
    terms.append(_terms(fill["quantity"], fill["price"]))
    name = "Late fill" if fill["late"] else "Fill"
    doubted = fill["state"] == FillState.DOUBTED
    remarks = (
        fill["mirror"] and "the other side of the cross",
        fill["mismatch"] and f"filled as {fill['mismatch']}",
        fill["inferred"] and "worked out from totals, or entered by an operator",
        doubted and "not counted: the venue's total has no room for it",
    )
    what = f"{name}, {terms[0]}" + "".join(f" ({remark})" for remark in remarks if remark)
    look = "bad" if fill["mismatch"] else "warn" if fill["late"] or doubted else "good"
    yield Step(fill["at"], fill["venue"], what, look, fill["exec_id"])
    for change, after in zip(changes, terms[1:], strict=True):
        verb, look = ("busted", "bad") if change["bust"] else (f"corrected to {after}", "warn")
        what = f"Fill {fill['number']} {verb}"
        yield Step(change["at"], fill["venue"], what, look, change["exec_id"])


def _reports(story: Record) -> Iterator[Step]:
    for report in story["reports"]:
        what = sentence(words(report["kind"]))
        if report["quantity"]:
            what += f", {_terms(report['quantity'], report['price'])}"
        if report["reason"]:
            what += f": {words(report['reason'])}"
        if report["copy_only"]:
            what += " (to drop copies only)"
        booking = report["booking"] and f"booking {report['booking']}"
        note = " · ".join(filter(None, (booking, report["exec_id"])))
        yield Step(report["at"], "Hub", what, tone(report["kind"]), note)


def _breaks(story: Record) -> Iterator[Step]:
    for row in story["breaks"]:
        what = f"Break of fill {row['fill_number']} opened: {words(row['cause'])}"
        yield Step(row["opened_at"], "Hub", what, "bad")
        if row["closed_at"]:
            what = f"Break of fill {row['fill_number']} closed"
            what += ": the trade stands" if row["state"] == BreakState.STANDS else ""
            yield Step(row["closed_at"], row["closed_by"] or row["venue"], what, note=row["note"])
