"""Search against a plain filter over the same rows."""

from datetime import timedelta

import pytest
from sqlalchemy import insert, text, update

from control_panel.queries import search
from sor_hub.fix.codec import wire_text
from sor_hub.lab.bench.history import fill_history
from sor_hub.store.database import open_engine
from sor_hub.store.tables.instances import messages
from sor_hub.store.tables.trading import attempts, orders, slices
from tests.support.panel import TODAY, add_pair, client_of, configure, rows_of


@pytest.fixture(scope="module")
def engine(new_database):
    """Two days and two pairs. Pair 2 holds an old block of ids, and uses it late."""
    with open_engine(new_database()) as engine:
        configure(engine)
        add_pair(engine, 1)
        add_pair(engine, 2)
        fill_history(engine, TODAY - timedelta(days=1), 1, 150)
        fill_history(engine, TODAY, 2, 100)
        fill_history(engine, TODAY, 1, 150)
        cross = {
            "cross_id": "X8",
            "seller_cl_ord_id": "X8S",
            "seller_business_unit": "SELLER",
            "seller_exchange_order_id": "MATCH-S",
            "exchange_order_id": "MATCH-B",
        }
        with engine.begin() as connection:
            connection.execute(
                text(
                    "UPDATE orders SET received_at = timestamptz '2026-01-05 15:00Z' + "
                    "(id + (pair - 1) * 200) * interval '1 s'"
                )
            )
            for number, values in (
                (8, cross),
                (10, {"cl_ord_id": wire_text("Ordre-é")}),
                (11, {"cl_ord_id": "<script>alert(1)</script>", "symbol": "<b>"}),
            ):
                connection.execute(update(orders).where(orders.c.id == number).values(values))
        yield engine


@pytest.fixture(scope="module")
def client(engine):
    return client_of(engine)


def found(client, **filters):
    ids, cursor = [], ""
    while cursor is not None:
        page = client.get("/api/orders", params=filters | {"cursor": cursor, "limit": 40}).json()
        ids += [int(item["id"]) for item in page["items"]]
        cursor = page["next"]
    return ids


def expected(engine, filters):
    states = {row.id: row for row in rows_of(engine, attempts)}
    tried = {(row.attempt_id, row.venue) for row in rows_of(engine, slices)}
    rules = {
        "symbol": lambda order, value: order.symbol == value,
        "member": lambda order, value: value in (order.business_unit, order.seller_business_unit),
        "venue": lambda order, value: (order.id, value) in tried,
        "outcome": lambda order, value: states[order.id].outcome == value,
        "reason": lambda order, value: states[order.id].reason == value,
        "since": lambda order, value: order.received_at.timestamp() >= at(value),
        "until": lambda order, value: order.received_at.timestamp() < at(value),
    }
    return [
        order.id
        for order in reversed(rows_of(engine, orders))
        if all(rules[name](order, value) for name, value in filters.items())
    ]


def at(moment):
    minutes, seconds = moment[14:16], moment[17:19]
    return 1767625200 + 60 * int(minutes) + int(seconds)


@pytest.mark.parametrize(
    "filters",
    [
        {},
        {"symbol": "HAC"},
        {"member": "BU3"},
        {"member": "SELLER"},
        {"venue": "V02"},
        {"outcome": "rejected"},
        {"outcome": "filled", "venue": "V03", "member": "BU1"},
        {"reason": "venues_exhausted"},
        {"since": "2026-01-05T15:06:00Z"},
        {"until": "2026-01-05T15:05:00Z"},
        {"since": "2026-01-05T10:02:00", "until": "2026-01-05T10:06:10", "venue": "V01"},
    ],
    ids=str,
)
@pytest.mark.parametrize("most", [search.MAX_CANDIDATES, 30])
def test_paging_gives_each_match_once_and_newest_first(engine, client, monkeypatch, filters, most):
    monkeypatch.setattr(search, "MAX_CANDIDATES", most)
    assert found(client, **filters) == expected(engine, filters) != []


def test_a_page_gives_up_early_and_says_where_to_go_on(client, monkeypatch):
    monkeypatch.setattr(search, "MAX_CANDIDATES", 100)
    page = client.get("/api/orders?outcome=part_filled").json()
    assert page == {"items": [], "next": "250"}
    assert "Older ones may" in client.get("/orders?outcome=part_filled").text


@pytest.mark.parametrize(
    "identifier", ["H8", "X8", "X8S", "MATCH-B", "MATCH-S", "E8", "O8", "8", "8S1C1", "8R1", " 8A1"]
)
def test_any_identifier_leads_to_its_attempt(client, identifier):
    assert found(client, q=identifier) == [8]
    assert client.get("/orders", params={"q": identifier}).headers["location"] == "/orders/8"


@pytest.mark.parametrize(
    "identifier", ["h8", "x8s", "Match-b", "match-S", "e8", "o8", "8s1", "8r1"]
)
def test_an_identifier_is_found_in_any_letter_case(client, identifier):
    assert found(client, q=identifier) == [8]


def test_letter_case_is_forgiven_only_where_nothing_is_spelt_as_typed(engine, client):
    with engine.begin() as connection:
        for number, name in ((20, "Ab-9cD"), (21, "aB-9cd"), (22, "ab-9cde")):
            connection.execute(update(orders).where(orders.c.id == number).values(cl_ord_id=name))
    assert (found(client, q="AB-9CD"), found(client, q="aB-9cd")) == ([21, 20], [21])
    assert found(client, q="oRDRE-é") == [10]
    assert found(client, member="seller") == [8]
    assert found(client, symbol="<B>") == [11]
    venue = rows_of(engine, slices)[0].venue
    assert found(client, venue=venue.swapcase()) == found(client, venue=venue) != []
    assert found(client, q="ab-9c") == found(client, cl_ord_id="h8") == []


def test_cl_ord_id_matches_only_client_ids(client):
    assert found(client, cl_ord_id="X8") == found(client, cl_ord_id="H8") == [8]
    assert found(client, cl_ord_id="8") == found(client, cl_ord_id="H%") == []


def test_text_from_fix_is_readable_and_stays_text(client):
    assert found(client, cl_ord_id="Ordre-é") == [10]
    assert client.get("/api/orders/10").json()["cl_ord_id"] == "Ordre-é"
    for path in ("/orders/11", "/orders?symbol=<b>"):
        page = client.get(path).text
        assert "&lt;script&gt;alert(1)" in page
        assert "<script>alert" not in page
        assert "<b>" not in page


def test_a_story_has_only_its_own_messages(client):
    story = client.get("/api/orders/3").json()
    assert not {"follow_up", "promised", "overdue"} & {*story, *story["slices"][0]}
    (message,) = story["messages"]
    assert {"tag": "11", "name": "ClOrdID", "value": "H3", "meaning": ""} in message["fields"]
    assert (story["quantity"], story["price"]) == ("300", "10.02")


def test_in_one_batch_a_slice_comes_before_its_answer_and_that_before_the_report(engine, client):
    story = client.get("/api/orders/5").json()
    venue = f"venue:{story['slices'][0]['venue']}"
    batch = {"pair": 1, "day": story["day"], "at": story["finished_at"], "generation": 9}

    def stored(peer, received, sent):
        both = {"received": received, "sent": sent}
        framed = {key: body and f"8=FIX.4.4|{body}|10=000|" for key, body in both.items()}
        texts = {key: body.replace("|", "\x01").encode() for key, body in framed.items()}
        return batch | texts | {"peer": peer, "first_out": 0, "last_out": 0}

    rows = [
        stored(venue, "35=3|45=7", "35=D|34=7|11=5S1"),
        stored(story["session"], "", "35=8|37=5"),
    ]
    with engine.begin() as connection:
        connection.execute(insert(messages), rows)
    told = client.get("/api/orders/5").json()["messages"]
    at = next(each["at"] for each in told if each["peer"] == venue)
    told = [each["type"] for each in told if each["at"] == at]
    assert told == ["NewOrderSingle", "Reject", "ExecutionReport"]


def test_an_orders_page_shows_the_venues_name_for_the_instrument(engine, client):
    with engine.begin() as connection:
        name = {"venue_symbol": "<ABR>", "venue_suffix": "PRD"}
        connection.execute(update(slices).where(slices.c.attempt_id == 3).values(name))
    assert "as &lt;ABR&gt; PRD" in client.get("/orders/3").text


def test_a_cost_based_policy_shows_each_term(engine, client):
    costs = {"V01": {"fee_bps": "5", "cost": "10.2551"}, "V02": {"latency_bps": "0.0004"}}
    with engine.begin() as connection:
        routing = {"policy": "best_price", "costs": costs}
        connection.execute(update(orders).where(orders.c.id == 20).values(routing=routing))
    assert client.get("/api/orders/20").json()["routing"]["costs"] == costs
    page = client.get("/orders/20").text
    assert all(words in page for words in ("Fee bps", "Latency bps", "10.2551", "0.0004"))


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("/api/orders/999", 404, "no order with the id '999'"),
        ("/api/orders/" + "9" * 30, 404, "no order"),
        ("/api/orders?clordid=H8", 422, "clordid"),
        ("/api/orders?cursor=abc", 422, "cursor"),
        ("/api/orders?since=yesterday", 422, "since"),
        ("/api/reports/billing.csv?day=5/1/26", 422, "day"),
    ],
)
def test_a_bad_question_gets_its_cause(client, path, status, words):
    response = client.get(path)
    assert response.status_code == status
    assert words in response.json()["detail"]
