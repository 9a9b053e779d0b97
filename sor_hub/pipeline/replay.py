"""Feeding a journal to a new core, as `Pipeline` fed the first, and comparing what comes out."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache

import msgspec
from sqlalchemy import Engine

from sor_hub.config.versions import load_config
from sor_hub.core.hub import Core
from sor_hub.model.config import Config
from sor_hub.model.events import BookSeen, Event, Recovered
from sor_hub.model.quotes import Book
from sor_hub.pipeline import journal
from sor_hub.pipeline.replay_difference import Difference, first_difference
from sor_hub.store.journal import JournalRow, read_journal

_CACHED_CONFIGS = 4


@dataclass
class Replayed:
    """How many batches, inputs and outputs matched, and the first difference if there was one."""

    batches: int = 0
    inputs: int = 0
    outputs: int = 0
    difference: Difference | None = None


def replay_rows(rows: Iterable[JournalRow], configs: Callable[[int], Config]) -> Replayed:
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

    def play(self, row: JournalRow, counts: Replayed) -> Difference | None:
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
        if outputs != row.outputs and (difference := first_difference(row, outputs)):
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
