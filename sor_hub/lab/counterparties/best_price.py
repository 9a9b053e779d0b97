"""Turning the demo's or the drill's configuration over to best price."""

from itertools import cycle
from typing import Any

_FEES_BPS = (("1.5", "-1"), ("0.5", "0"), ("1", "-0.5"), ("0.8", "0.2"))  # taker and maker


def under_best_price(document: dict[str, Any], risk: dict[str, Any]) -> dict[str, Any]:
    """Every venue is displayed and has fees, and every member has these limits."""
    for (name, venue), (taker, maker) in zip(document["venues"].items(), cycle(_FEES_BPS)):
        venue |= {"taker_fee_bps": taker, "maker_fee_bps": maker}
        venue.setdefault("exchange_code", name[0])
    for session in document["sessions"].values():
        session["multi_venue"] = True
    for unit in document["business_units"].values():
        unit["risk"] = risk
    # Simulated venues answer in milliseconds, and the defaults are made for a tenth of that.
    latency = {"penalty_per_us": "0.000000005", "fill_decay_per_us": "0.00001"}
    learned = {"fill_probability_weight_bps": 2, "toxicity_weight": "0.2", "reject_weight_bps": 2}
    routing = dict.fromkeys(document["tiers"], "best_price")
    return document | {"routing": routing, "best_price": latency | learned}
