"""`sor-hub plan`."""

import json
from copy import deepcopy
from xml.etree import ElementTree

import pytest
import tomli_w
from typer.testing import CliRunner

from sor_hub.cli.plan import app
from sor_hub.model.errors import HubError

LINE = {"host": "127.0.0.1", "port": 9}
CONFIG = {
    "hub": {"comp_id": "SOR"},
    "routing": {"leg_in": "best_price"},
    "sessions": {"ME1": {"multi_venue": True}},
    "tiers": {"leg_in": [["ALPHA"]]},
    "venues": {"ALPHA": {"exchange_code": "A", "taker_fee_bps": "5", "options": LINE}},
    "business_units": {"BU1": {"mpids": {"ALPHA": "ONEA"}, "risk": {"max_order_size": 9000}}},
    "instruments": {"ABC": {}},
}
TICKET = {"symbol": "ABC", "side": "buy", "quantity": "500", "price": "10.30"}
SCENARIO = {
    "order": TICKET | {"business_unit": "BU1", "session": "ME1"},
    "quotes": [{"symbol": "ABC", "exchange": "A", "bids": [], "asks": [["10.25", "900"]]}],
    "rtt_us": {"ALPHA": 120},
    "volatility": 0.3,
    "imbalance": 0.15,
}
DECISION = {
    "slices": [{"venue": "ALPHA", "price": "10.25", "quantity": "500"}],
    "average_cost": "10.25536608",
    "excluded": {},
}


@pytest.fixture
def plan(tmp_path):
    def run(*options, scenario=SCENARIO, encoding="utf-8", **sections):
        (tmp_path / "hub.toml").write_text(tomli_w.dumps(CONFIG | sections))
        (tmp_path / "order.json").write_text(json.dumps(scenario), encoding)
        files = [str(tmp_path / name) for name in ("hub.toml", "order.json")]
        return json.loads(
            CliRunner().invoke(app, [*files, *options], catch_exceptions=False).stdout
        )

    return run


def changed(*place, to):
    scenario = inner = deepcopy(SCENARIO)
    for key in place[:-1]:
        inner = inner[key]
    inner[place[-1]] = to
    return scenario


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_documented_example(plan, encoding):
    assert plan(encoding=encoding) == DECISION


@pytest.mark.parametrize(("quantity", "usable"), [(5001, "842"), (5000, "800")])
def test_only_the_usable_size_is_sent(plan, quantity, usable):
    (sent,) = plan(scenario=changed("order", "quantity", to=quantity))["slices"]
    assert sent["quantity"] == usable  # 900 x exp(-0.024) x 0.97 x 0.988


def test_round_robin_is_planned_and_costed_too(plan):
    at_the_limit = [{"venue": "ALPHA", "price": "10.3", "quantity": "500"}]
    assert plan(routing={}) == DECISION | {"slices": at_the_limit}


def test_a_refusal_is_a_decision_and_not_an_error(plan):
    stale = plan(scenario=changed("quotes", to=[]))
    assert (stale["slices"], stale["excluded"]) == ([], {"ALPHA": "stale_quotes"})
    assert plan(scenario=changed("order", "quantity", to=9001))["refused"]["reason"] == "risk_limit"


def test_depth_is_cut_at_fifty_levels(plan):
    deep = changed("quotes", 0, "asks", to=[[f"10.{n:03}", 2] for n in range(80)])
    assert plan(scenario=deep)["slices"] == [
        {"venue": "ALPHA", "price": "10.049", "quantity": "100"}
    ]


@pytest.mark.parametrize(
    ("place", "value", "words"),
    [
        (("order", "price"), None, "order.price: is required"),
        (("order", "quantity"), "-5", "order.quantity: must be above 0"),
        (("order", "side"), "up", "order.side: must be 'buy'"),
        (("order", "symbol"), "ABD", 'order.symbol: there is no instrument "ABD"; did you mean'),
        (("order", "service"), "cross", "order.seller_business_unit: goes with"),
        (("quotes", 0, "ask"), [], 'quotes[0].ask: unknown key; did you mean "asks"'),
        (("quotes", 0, "asks"), [["10.25"]], "quotes[0].asks[0]: must be a price and a size"),
        (("quotes", 0, "asks"), [[11, 1], [10, 1]], "quotes[0].asks[1]: is better than"),
        (("quotes", 0, "bids"), [[9, 1], [10, 1]], "quotes[0].bids[1]: is better than"),
        (("quotes", 0, "bids"), [[11, 1]], "quotes[0]: the book is crossed"),
        (("quotes", 0, "symbol"), "abc.", 'quotes[0].symbol: "abc." must be spelt "ABC"'),
        (("quotes", 0, "exchange"), "a", 'quotes[0].exchange: "a" must be spelt "A"'),
        (("rtt_us", "ALFA"), 1, 'rtt_us.ALFA: there is no venue "ALFA"'),
        (("rtt_us", "ALPHA"), True, "rtt_us.ALPHA: must be a number"),
        (("volatility",), float("nan"), "volatility: must be a finite number"),
        (("imbalance",), 2, "imbalance: must be at most 1"),
    ],
)
def test_a_bad_scenario_is_refused_with_its_place(plan, place, value, words):
    with pytest.raises(HubError) as refused:
        plan(scenario=changed(*place, to=value))
    assert words in str(refused.value)


def test_the_chart_rises_with_the_quantity_for_each_mode_and_round_robin(plan, tmp_path):
    chart = tmp_path / "chart.svg"
    scenario = changed("quotes", 0, "asks", to=[["10.25", 100], ["10.27", 900]])
    plan("--chart", str(chart), scenario=scenario, instruments={"ABC": {"round_lot": 1}})
    lines = ElementTree.parse(chart).findall("{*}polyline")
    assert len(lines) == 4
    for line in lines:
        down = [float(point.split(",")[1]) for point in line.get("points").split()]
        assert down == sorted(down, reverse=True) and down[0] > down[-1]
    with pytest.raises(HubError, match="would overwrite"):
        plan("--chart", str(tmp_path / "hub.toml"))


def test_a_venue_that_cannot_name_the_instrument_is_excluded(plan):
    scenario = json.loads(json.dumps(SCENARIO).replace('"ABC"', '"ABC+"'))
    decision = plan(scenario=scenario, instruments={"ABC+": {}})
    assert decision["slices"] == []
    assert "symbol_unsupported" in decision["excluded"]["ALPHA"]
