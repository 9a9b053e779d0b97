"""Reconciling a million fills, against a tenth as many."""

import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from os import environ
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
from sqlalchemy import Engine, text

from sor_hub.config.versions import apply_document
from sor_hub.embedded import EmbeddedPostgres
from sor_hub.lab.bench.figures import Figure, at_most
from sor_hub.lab.bench.history import VENUES, fill_history
from sor_hub.lab.bench.rig import Rig
from sor_hub.lab.counterparties.processes import SOR_HUB
from sor_hub.model.errors import HubError
from sor_hub.store import schema
from sor_hub.store.database import open_engine

_FILLS_PER_ORDER = 0.94
_POLL_S = 0.05
_ONE_VENUE = [
    text(f"UPDATE {table} SET venue = :venue WHERE day = :day") for table in ("fills", "slices")
]
_RECORD = text("""
SELECT concat_ws(',', f.day, exec_id, order_id, o.symbol, 'B', f.quantity, f.price)
FROM fills f JOIN orders o ON o.id = f.attempt_id AND o.day = f.day WHERE f.day = :day
""")


def measure(rig: Rig) -> Iterator[Figure]:
    today = datetime.now(UTC).date()
    with (
        TemporaryDirectory(prefix="sor-hub-bench-") as directory,
        EmbeddedPostgres(Path(directory, "postgres")) as server,
        open_engine(server.url) as engine,
    ):
        schema.upgrade(engine)
        apply_document(engine, {"hub": {"comp_id": "SOR"}}, author="bench")
        file, runs = Path(directory, "executions.csv"), []
        for back, size in enumerate((1_000_000, 100_000)):
            count = _prepare(engine, today - timedelta(back), rig.scaled(size), file)
            runs.append((count, *_run(server.url, file)))
    (many, many_s, many_mb), (few, few_s, few_mb) = runs
    detail = f"{many_s:.1f} s for {many:,} fills, {few_s:.1f} s for {few:,}"
    ratio = (many_s / many) / (few_s / few)
    yield at_most("time for each fill", ratio, "x small", target=1.25, floor=1.5, detail=detail)
    detail = f"{many_mb:.0f} MB for {many:,} fills, {few_mb:.0f} MB for {few:,}"
    yield at_most("memory", many_mb / few_mb, "x small", target=1.25, floor=1.5, detail=detail)


def _prepare(engine: Engine, day: date, fills: int, file: Path) -> int:
    """Store a day at one venue, and write its file. With no ClOrdID, every row is looked up."""
    fill_history(engine, day, 1, round(fills / _FILLS_PER_ORDER))
    with engine.begin() as connection, file.open("w") as out:
        for statement in _ONE_VENUE:
            connection.execute(statement, {"venue": VENUES[0], "day": day})
        out.write("Trade Date,Exec ID,Order ID,Symbol,Side,Quantity,Price\n")
        rows = connection.scalars(_RECORD, {"day": day}, execution_options={"yield_per": 10_000})
        return sum(bool(out.write(f"{row}\n")) for row in rows)


def _run(url: str, file: Path) -> tuple[float, float]:
    """The command's time in seconds, and its most memory in MB."""
    command = (
        sys.executable,
        *SOR_HUB,
        "reconcile",
        VENUES[0],
        str(file),
        "--data-dir",
        str(file.parent),
    )
    variables, output = {**environ, "SOR_DATABASE_URL": url}, file.with_suffix(".out")
    began, most = time.perf_counter(), 0
    with (
        output.open("w") as out,
        subprocess.Popen(command, env=variables, stdout=out, stderr=out) as child,
    ):
        while child.poll() is None:
            with suppress(psutil.NoSuchProcess):
                most = max(most, psutil.Process(child.pid).memory_info().rss)
            time.sleep(_POLL_S)
    if child.returncode:
        raise HubError(f"the reconciliation did not agree: {output.read_text()[:500]}")
    return time.perf_counter() - began, most / 1e6
