"""Feeding a journal to a new core, as `Pipeline` fed the first, and comparing what comes out."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from itertools import zip_longest
from typing import Protocol

import msgspec
from sqlalchemy import Engine

from sor_hub.config.versions import load_config
from sor_hub.core.hub import Core
from sor_hub.model.config import Config
from sor_hub.model.events import BookSeen, Event, Recovered
from sor_hub.model.quotes import Book
from sor_hub.runtime import journal
from sor_hub.store.journal import read_journal

_CACHED_CONFIGS = 4
_MOST_INPUTS_SHOWN = 20
_MOST_CHARACTERS_SHOWN = 600


class Row(Protocol):
    @property
    def batch(self) -> int: ...
    @property
    def starts_core(self) -> bool: ...
    @property
    def inputs(self) -> bytes: ...
    @property
    def outputs(self) -> bytes: ...


@dataclass(frozen=True)
class Difference:
    batch: int
    summary: str
    details: tuple[str, ...] = ()

    def __str__(self) -> str:
        return "\n".join((f"Batch {self.batch}: {self.summary}", *self.details))


@dataclass
class Replayed:
    """The counts are of what matched."""

    batches: int = 0
    inputs: int = 0
    outputs: int = 0
    difference: Difference | None = None


def replay_rows(rows: Iterable[Row], configs: Callable[[int], Config]) -> Replayed:
    """Replay one pair's rows, in order, up to the first difference. The first must start a core."""
    result, player = Replayed(), _Player(configs)
    for row in rows:
        result.difference = player.play(row, result)
        if result.difference is not None:
            break
    return result


def replay_stored(engine: Engine, pair: int, first: int = 0, last: int | None = None) -> Replayed:
    configs = lru_cache(_CACHED_CONFIGS)(lambda version: load_config(engine, version)[1])
    return replay_rows(read_journal(engine, pair, first, last), configs)


class _Player:
    def __init__(self, configs: Callable[[int], Config]) -> None:
        self._configs = configs
        self._core: Core | None = None
        self._books: dict[str, dict[str, Book]] = {}

    def play(self, row: Row, counts: Replayed) -> Difference | None:
        try:
            inputs = journal.decode_inputs(row.inputs)
        except msgspec.DecodeError as error:
            return Difference(row.batch, f"its inputs cannot be read: {error}")
        starts = bool(inputs) and isinstance(inputs[0], Recovered)
        if not starts and (row.starts_core or self._core is None):
            return Difference(row.batch, "it should begin with the core's state, and does not")
        for event in inputs:
            self._take(event)
        assert self._core is not None
        effects = self._core.take_effects()
        outputs = journal.encode_outputs(effects)
        self._core.trim()
        if outputs != row.outputs and (difference := _compare(row, outputs)):
            return difference
        counts.batches += 1
        counts.inputs += len(inputs)
        counts.outputs += len(effects.upstream) + len(effects.to_venues)
        return None

    def _take(self, event: Event | BookSeen) -> None:
        if isinstance(event, BookSeen):
            books = self._books_of(event.book.symbol)
            if event.at_us:
                books[event.book.exchange] = event.book
            else:
                books.pop(event.book.exchange, None)
        elif isinstance(event, Recovered):
            self._books = {}
            self._core = Core(event, self._configs, self._books_of)
        elif self._core is not None:
            self._core.handle(event)

    def _books_of(self, symbol: str) -> dict[str, Book]:
        return self._books.setdefault(symbol, {})


def _compare(row: Row, outputs: bytes) -> Difference | None:
    """By value, since a later release may have added a field with a default."""
    try:
        stored = journal.decode_outputs(row.outputs)
    except msgspec.DecodeError as error:
        return Difference(row.batch, f"its outputs cannot be read: {error}")
    for place, (was, now) in enumerate(zip_longest(stored, journal.decode_outputs(outputs)), 1):
        if was != now:
            details = (
                *_unlike(was, now, type(was).__name__),
                f"Stored:   {_shown(was)}",
                f"Replayed: {_shown(now)}",
                *_inputs_shown(row, (was, now)),
            )
            return Difference(row.batch, f"output {place} differs", details)
    return None


def _unlike(was: object, now: object, path: str) -> list[str]:
    if isinstance(was, msgspec.Struct) and type(was) is type(now):
        lines = []
        for name in was.__struct_fields__:
            old, new = getattr(was, name), getattr(now, name)
            if old != new:
                inside = _unlike(old, new, f"{path}.{name}")
                lines += inside or [f"  {path}.{name}: stored {old}, replayed {new}"]
        return lines
    return []


def _inputs_shown(row: Row, outputs: Iterable[object]) -> list[str]:
    """Those that name the outputs' attempts, if any does."""
    inputs = journal.decode_inputs(row.inputs)  # afresh: the core changes what it is given
    ids = [str(number) for each in outputs if (number := getattr(each, "attempt_id", None))]
    named = [event for event in inputs if any(each in repr(event) for each in ids)]
    shown = (named or inputs)[:_MOST_INPUTS_SHOWN]
    lines = [f"  {_clock_time(event.at_us)} {_shown(event)}" for event in shown]
    return [f"{len(shown)} of the batch's {len(inputs)} inputs:", *lines]


def _clock_time(at_us: int) -> str:
    return f"{datetime.fromtimestamp(at_us // 10**6 % 86_400, UTC):%H:%M:%S}.{at_us % 10**6:06}Z"


def _shown(value: object) -> str:
    text = _in_words(value) if value is not None else "nothing"
    return text if len(text) <= _MOST_CHARACTERS_SHOWN else f"{text[:_MOST_CHARACTERS_SHOWN]}..."


def _in_words(value: object) -> str:
    if isinstance(value, msgspec.Struct):
        fields = ((name, getattr(value, name)) for name in value.__struct_fields__)
        said = (f"{n}={_in_words(v)}" for n, v in fields if v not in (None, "", (), [], False))
        return f"{type(value).__name__}({' '.join(said)})"
    text = str(value)
    return text if text.isprintable() else repr(text)
