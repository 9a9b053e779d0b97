"""What a drill does, and the configuration that it does it under."""

import random
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any

from sor_hub.lab.counterparties.best_price import under_best_price
from sor_hub.lab.counterparties.ports import LOOPBACK
from sor_hub.model.config import PolicyName

SESSION = "DRILL"
UNITS = ("BU1", "BU2", "BU3")
MAX_POSITION = 2500  # under best price; low enough that the flow keeps meeting it
# A suspended hub keeps its connections open, so its peers find out only by heartbeat.
HEARTBEAT_S = 1
KILL_MEDIAN_S = 1.0  # The default target, which a slow or busy machine should meet too.
RECONNECT_S = 0.05
QUOTES_A_SECOND = 100
MOVING_VENUE = "ALPHA"
_TIMEOUT_MS = 500
_LATE = f"delay_ms={_TIMEOUT_MS + 200}"
# Slow and varied enough that a kill finds orders in every phase.
BEHAVIOURS = {
    "ALPHA": f"fill=30 part_fill=5 reject=3 cancel=1 delay=1 {_LATE} latency_ms=5 ack",
    "BRAVO": f"fill=30 part_fill=5 reject=2 cancel=2 delay=1 {_LATE} latency_ms=20",
    "LITX": "fill=6 part_fill=1 cancel=2 delay=1 delay_ms=150",
    "DELTA": "fill=8 part_fill=1 reject=1 latency_ms=10 crosses=per_side",
}


class Blow(StrEnum):
    KILL = "kill"
    FREEZE = "freeze"
    STOP = "planned_stop"
    WARM_KILL = "warm_kill"
    REDIS_KILL = "redis_kill"
    DATABASE_KILL = "database_kill"
    VENUE_MOVE = "venue_move"
    SUSPEND = "suspend"
    DATABASE_FAILOVER = "database_failover"

    @property
    def words(self) -> str:
        return self.replace("_", " ")


@dataclass(frozen=True)
class Plan:
    counts: Mapping[Blow, int]
    seed: int
    rate: int  # orders a second
    policy: PolicyName = "round_robin"
    status_query: bool = True
    heartbeat_s: int = HEARTBEAT_S
    patroni: Path | None = None  # Its configuration file, if it is to run the database.
    kill_median_s: float = KILL_MEDIAN_S

    def blows(self) -> list[Blow]:
        blows = [blow for blow, count in self.counts.items() for _ in range(count)]
        random.Random(f"blows {self.seed}").shuffle(blows)
        return blows


def configuration(
    ports: Mapping[str, int],
    policy: PolicyName = "round_robin",
    *,
    status_query: bool = True,
    backup_port: int | None = None,
    heartbeat_s: int = HEARTBEAT_S,
) -> dict[str, Any]:
    """`ports` has one for each venue of `BEHAVIOURS`."""
    line = {"host": LOOPBACK, "heartbeat_s": heartbeat_s, "reconnect_s": 0.1}
    # No shutoffs, and no break left to a person: the drill must be able to settle by itself.
    patience = {"timeout_ms": _TIMEOUT_MS, "max_timeouts": 10**9, "bust_timeout_ms": 600_000}
    venues: dict[str, dict[str, Any]] = {
        name: {**patience, "options": {**line, "port": port}} for name, port in ports.items()
    }
    venues["BRAVO"]["options"]["version"] = "FIX.4.2"
    venues["BRAVO"]["max_size"] = 200
    venues["LITX"]["exchange_code"] = "Q"
    if backup_port is not None:
        venues[MOVING_VENUE]["options"]["backups"] = [f"{LOOPBACK}:{backup_port}"]
    if not status_query:
        for venue in venues.values():
            venue["status_query"] = False
    document = {
        "hub": {"comp_id": "SOR"},
        "sessions": {SESSION: {"budget_ms": {"cross": 2000, "single": 2000}}},
        "tiers": {
            "cross": [["ALPHA", "BRAVO", "DELTA"]],
            "leg_in": [["ALPHA", "BRAVO", "LITX"], ["DELTA"]],
            "ping": [["BRAVO", "DELTA"]],
        },
        "venues": venues,
        "business_units": {u: {"mpids": {v: u + v[0] for v in venues}} for u in UNITS},
        "instruments": {symbol: {} for symbol in ("ABC", "ABC.D", "KLM", "XYZ")},
    }
    if policy == "best_price":
        return under_best_price(document, {"max_position": MAX_POSITION})
    return document
