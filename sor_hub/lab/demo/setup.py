"""The demo's own configuration, variables and data directory."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import tomli_w

from sor_hub.embedded import lock_data_dir, postgres_in
from sor_hub.lab.counterparties.best_price import under_best_price
from sor_hub.lab.counterparties.ports import LOOPBACK, free_ports, port_is_free
from sor_hub.model.config import PolicyName
from sor_hub.model.errors import HubError
from sor_hub.settings import Settings

CONFIG_NAME = "demo.toml"
TIMEOUT_MS = 500
SLOW_VENUE = "BRAVO"
BEHAVIOURS = {
    "ALPHA": "fill=17 part_fill=1 reject=1 cancel=1 latency_ms=2",
    "BRAVO": "fill=9 cancel=1 latency_ms=6",
    "LITX": "fill=1 cancel=1 latency_ms=1",
    "DELTA": "fill=9 reject=1 latency_ms=12",
}
SLOW_BEHAVIOUR = f"delay delay_ms={TIMEOUT_MS + 400}"
_RISK = {"max_position": 8000, "max_daily_notional": 2_000_000_000, "max_order_size": 50_000}
# The user's choice of where to listen and how to sign in holds. Nothing else of theirs does.
_KEPT = ("FIX_PORT", "HTTP_HOST", "HTTP_PORT", "METRICS_PORT", "ADMIN_TOKEN")


def write_config(data_dir: Path, policy: PolicyName = "round_robin") -> Path:
    venues: dict[str, dict[str, Any]] = {
        name: {
            "profile": "standard",
            "timeout_ms": TIMEOUT_MS,
            "allocations": True,
            "options": {"host": LOOPBACK, "port": port},
        }
        for name, port in zip(BEHAVIOURS, free_ports(len(BEHAVIOURS)), strict=True)
    }
    venues["BRAVO"]["options"]["version"] = "FIX.4.2"
    venues["ALPHA"]["symbology"] = "cms"
    venues["LITX"]["exchange_code"] = "Q"
    units = ("BU1", "BU2", "BU3")
    document: dict[str, Any] = {
        "hub": {"comp_id": "SOR", "symbology": "nasdaq"},
        "sessions": {
            "DEMO": {"budget_ms": {"cross": 1500, "single": 1500}},
            "MANUAL": {"reset_on_logon": True, "budget_ms": {"cross": 1500, "single": 1500}},
        },
        "tiers": {
            "cross": [["ALPHA", "BRAVO"], ["DELTA"]],
            "leg_in": [["ALPHA", "BRAVO", "LITX"], ["DELTA"]],
            "ping": [["ALPHA", "DELTA"]],
        },
        "venues": venues,
        "business_units": {u: {"mpids": {v: u + v[0] for v in venues}} for u in units},
        "instruments": {symbol: {} for symbol in ("ABC", "ABC.D", "KLM", "QRS", "XYZ")},
    }
    if policy == "best_price":
        document = under_best_price(document, _RISK)
    path = data_dir / CONFIG_NAME
    path.write_text(tomli_w.dumps(document))
    return path


def hub_variables(settings: Settings) -> dict[str, str]:
    """What the demo's hub gets in the place of the user's SOR_ variables."""
    chosen = {f"SOR_{name}": os.environ.get(f"SOR_{name}", "") for name in _KEPT}
    variables = {name: value for name, value in chosen.items() if value}
    defaults = {"SOR_FIX_PORT": settings.fix_port, "SOR_HTTP_PORT": settings.http_port}
    for (name, port), spare in zip(defaults.items(), free_ports(2), strict=True):
        variables.setdefault(name, str(port if port_is_free(port) else spare))
    variables.setdefault("SOR_ADMIN_TOKEN", secrets.token_urlsafe(24))
    return variables


@contextmanager
def demo_directory(given: Path | None) -> Iterator[Path]:
    if given is None:
        with TemporaryDirectory(prefix="sor-hub-demo-") as name:
            yield Path(name)
        return
    with lock_data_dir(given):  # refuses a directory that a running hub has
        if postgres_in(given).exists and not (given / CONFIG_NAME).exists():
            raise HubError(
                f"{given} holds a database that is not a demo's, and the demo would replace its "
                "configuration: give another --data-dir"
            )
    yield given.resolve()
