"""Showing the demo: live tables on a terminal, and plain lines anywhere else."""

from collections import deque
from collections.abc import Iterable, Sequence
from math import ceil
from typing import Any, Protocol

from rich import box
from rich.console import Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from sor_hub.lab.demo.progress import Progress
from sor_hub.model.numbers import decimal_text

_NEWS_LINES = 3
_FRAME_LINES = 10  # the totals, and each table's title, headings and rule
_STYLES = {
    "open": "green",
    "filled": "green",
    "part filled": "yellow",
    "no trade": "yellow",
    "late": "yellow",
    "rejected": "red",
    "shut off": "bold red",
    "disconnected": "red",
    "closed": "red",
}


class View(Protocol):
    def show(self, progress: Progress, elapsed_s: float, news: str | None) -> None: ...


class PlainView:
    """A line for each order as it finishes, and for each turn of the story."""

    def __init__(self) -> None:
        self._shown: set[int] = set()

    def show(self, progress: Progress, elapsed_s: float, news: str | None) -> None:
        finished = [row for row in reversed(progress.attempts) if row.finished_at]
        for row in finished:
            if row.id not in self._shown:
                number, order, route, outcome, reason, took = _attempt_cells(row)
                result = f"{outcome} ({reason})" if reason else outcome
                _line(elapsed_s, f"{number} {order:<30} {result} in {took} ms, {route or 'unsent'}")
        self._shown = {row.id for row in finished}
        if news:
            _line(elapsed_s, f"* {news}")


class LiveView:
    """Leaves room on the screen for `heading`, which has been printed above it."""

    def __init__(self, live: Live, heading: Sequence[str]) -> None:
        self._live, self._heading = live, heading
        self._news = deque([""] * _NEWS_LINES, _NEWS_LINES)

    def show(self, progress: Progress, elapsed_s: float, news: str | None) -> None:
        if news:
            self._news.append(f"{elapsed_s:4.0f} s  {news}")
        above = sum(ceil(len(line) / self._live.console.width) for line in self._heading)
        fixed = above + _NEWS_LINES + _FRAME_LINES + len(progress.venues)
        room = max(2, self._live.console.height - fixed)
        fills = progress.fills[: max(1, room // 3)]
        attempts = progress.attempts[: room - len(fills)]
        screen = Group(
            _table(
                "Venues",
                ("Venue", "State", "Slices", "Filled", "Rejects", "Slow", "Timeouts", "Shares"),
                (_venue_cells(row, progress) for row in progress.venues),
            ),
            _table(
                "Orders",
                ("Order", "Terms", "Venues tried", "Outcome", "Reason", "ms"),
                map(_attempt_cells, attempts),
            ),
            _table(
                "Fills",
                ("Order", "Venue", "Quantity", "Price", "State", ""),
                map(_fill_cells, fills),
            ),
            Text(_totals(progress, elapsed_s), "bold"),
            *(Text(line, "cyan", no_wrap=True) for line in self._news),
        )
        self._live.update(screen, refresh=True)


def summary(progress: Progress, elapsed_s: float) -> str:
    lines = [_totals(progress, elapsed_s)]
    for row in progress.venues:
        name, state, *_, shares = _venue_cells(row, progress)
        lines.append(f"  {name}: {state}, {shares} shares")
    return "\n".join(lines)


def _line(elapsed_s: float, text: str) -> None:
    print(f"{elapsed_s:5.1f} s  {_printable(text)}", flush=True)


def _totals(progress: Progress, elapsed_s: float) -> str:
    counts = {"filled": 0, **progress.outcomes}
    parts = ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in counts.items())
    return f"{progress.outcomes.total()} orders in {elapsed_s:.0f} s: {parts}"


def _table(title: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    table = Table(
        title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD,
        show_edge=False, pad_edge=False, collapse_padding=True,
    )  # fmt: skip
    for heading in headings:
        table.add_column(heading, no_wrap=True)
    for row in rows:
        table.add_row(*(Text(_printable(cell), _STYLES.get(cell, "")) for cell in row))
    return table


def _printable(text: str) -> str:
    return text if text.isprintable() else ascii(text)


def _venue_cells(row: Any, progress: Progress) -> tuple[str, ...]:
    state = "open" if row.connected else "disconnected"
    if row.override == "closed" or row.shut_off:
        state = "shut off" if row.shut_off else "closed"
    counts = (row.slices, row.slices_filled, row.rejects, row.slow_answers, row.timeouts)
    return row.venue, state, *(f"{n:,}" for n in (*counts, progress.shares.get(row.venue, 0)))


def _attempt_cells(row: Any) -> tuple[str, ...]:
    kind = "cross" if row.service == "cross" else row.side.removeprefix("sell_")
    order = f"{kind} {decimal_text(row.quantity)} {row.symbol} at {decimal_text(row.price)}"
    took = ""
    if row.finished_at:
        took = f"{(row.finished_at - row.received_at).total_seconds() * 1000:.0f}"
    outcome = row.outcome.replace("_", " ")
    reason = "late" if row.reason and row.outcome.endswith("filled") else row.reason or ""
    return str(row.id), order, " > ".join(row.route), outcome, reason, took


def _fill_cells(row: Any) -> tuple[str, ...]:
    amounts = decimal_text(row.quantity), decimal_text(row.price)
    return str(row.attempt_id), row.venue, *amounts, row.state, "late" if row.late else ""
