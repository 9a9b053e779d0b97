"""A stored version as the model, built on a thread beside the one that routes.

Reference data is built a chunk at a time with a pause after each, in which the routing thread has
the GIL to itself. The last table of each kind is kept, so a version that shares it costs nothing.
"""

import gc
import time
from collections.abc import Callable, Iterator
from functools import cache
from itertools import groupby
from typing import Any, Generic, TypeVar

from sqlalchemy import Connection, Engine

from sor_hub.config.refdata import CHUNK_ROWS, Cells, Kind, Row, read_chunks
from sor_hub.config.snapshot import instrument_table
from sor_hub.config.storage import read_packed, read_row
from sor_hub.config.syntax import from_json
from sor_hub.model.config import BusinessUnit, Config, Instrument
from sor_hub.model.naming import Instruments, namings

_PAUSE_S = 0.0003
T = TypeVar("T")


class _LastBuilt(Generic[T]):
    """A cache of one table, by digest."""

    def __init__(self, build: Callable[[Iterator[Row], dict[str, T]], dict[str, T]]) -> None:
        self._build = build
        self._last: tuple[str, dict[str, T]] = ("", {})

    def get(self, connection: Connection, digest: str) -> dict[str, T]:
        last_digest, table = self._last
        if digest != last_digest:
            table = self._build(_paced(read_packed(connection, digest)), table)
            self._last = digest, table
        return table


def _paced(content: bytes) -> Iterator[Row]:
    for chunk in read_chunks(content):
        yield from chunk
        if len(chunk) == CHUNK_ROWS:
            _pause()


def _pause() -> None:
    # Freeze the new objects, because a full collection over a large table would hold the GIL for
    # tens of milliseconds. The table has no cycles, so it is still freed when it is dropped.
    gc.freeze()
    time.sleep(_PAUSE_S)


def _build_instruments(rows: Iterator[Row], _: dict[str, Instrument]) -> dict[str, Instrument]:
    @cache
    def shared(cells: Cells) -> Instrument:
        return Instrument.model_validate(instrument_table(cells))

    return Instruments((key[0], shared(cells)) for key, cells, _ in rows)


def _build_units(rows: Iterator[Row], last: dict[str, BusinessUnit]) -> dict[str, BusinessUnit]:
    units = {}
    venues: dict[str, str] = {}
    for name, entitlements in groupby(rows, lambda row: row[0][0]):
        mpids = {venues.setdefault(key[1], key[1]): cells[0] for key, cells, _ in entitlements}
        unit = last.get(name)
        units[name] = unit if unit and unit.mpids == mpids else BusinessUnit(mpids=mpids)
    return units


_instruments = _LastBuilt(_build_instruments)
_units = _LastBuilt(_build_units)


def load_config(engine: Engine, version: int | None = None) -> tuple[int, Config]:
    """A version, by default the latest. No plugin is loaded. Its tables must not be changed."""
    with engine.connect() as connection:
        row = read_row(connection, version, "document", *Kind)
        instruments = _instruments.get(connection, row.instruments)
        units = _units.get(connection, row.entitlements)
    config = Config.model_validate(from_json(row.document))
    if config.business_units:
        units = units | {
            name: unit.model_copy(update={"mpids": units[name].mpids}) if name in units else unit
            for name, unit in config.business_units.items()
        }
    refdata: dict[str, Any] = {"instruments": instruments, "business_units": units}
    config = config.model_copy(update=refdata)
    namings(config, _pause)  # the instruments keep the result, so the core finds it ready
    return row.version, config
