"""The engines' page and the printed dictionary, held against a real hub."""

import re
from pathlib import Path

import pytest

from sor_hub.fix import faults, framing
from sor_hub.fix.session import gaps, link, undelivered, wire
from sor_hub.fix.transport import acceptor as acceptor
from sor_hub.fix.transport import paced, proxy
from sor_hub.fix.upstream import values
from sor_hub.fix.upstream.layouts import published_bodies
from sor_hub.fix.upstream.reading import READERS
from sor_hub.fix.upstream.writing import REJECT_CODES
from sor_hub.fix.versions import FIX_44
from sor_hub.model.numbers import MAX_DECIMALS
from sor_hub.model.orders import Reason
from tests.support.fix_peer import fill, silent, utc
from tests.support.stock_quickfix import StockEngine

PAGE = (Path(__file__).parents[3] / "docs/reference/engines.md").read_text()
LEFT_OUT = {8, 9, 10, 34, 49, 52, 56, 60}


def test_the_examples_are_what_the_hub_says(trader):
    lines = re.findall(r"^([<>]) (35=.*)$", PAGE, re.MULTILINE)
    assert len(lines) > 20
    seen, real_ids = len(trader.messages), {}
    for direction, line in lines:
        example_id = re.search(r"\|37=(900.)", line)
        if direction == "<":
            answer = trader.wait_for(count=(seen := seen + 1))
            if example_id:
                real_ids.setdefault(example_id[1], answer[37])
        if example_id:
            line = line.replace(example_id[1], real_ids[example_id[1]])
        if direction == "<":
            said = "|".join(f"{tag}={value}" for tag, value in answer.pairs if tag not in LEFT_OUT)
            assert re.fullmatch(re.escape(line).replace("…", "[^|]+"), said), f"{line}\n{said}"
        else:
            (_, msg_type), *fields = (field.split("=") for field in line.split("|"))
            trader.send(msg_type, [*fields, (60, utc())])
    trader.ping()
    assert len(trader.messages) == seen


def test_the_page_has_every_reason_and_message():
    rows = re.findall(r"^\| `([a-z_]+)` \| ([0-9]+) \|", PAGE, re.MULTILINE)
    assert dict(rows) == {reason.value: str(REJECT_CODES.get(reason, 99)) for reason in Reason}
    assert [
        t
        for t in {*READERS, *published_bodies(FIX_44, False)} - set("01245")
        if f"(`{t}`)" not in PAGE
    ] == []


def test_the_page_states_the_limits():
    rows = re.findall(r"^\|[^|]+\| ([0-9,]+)", PAGE.partition("## Limits")[2], re.MULTILINE)
    assert [int(row.replace(",", "")) for row in rows] == [
        framing.MAX_MESSAGE_BYTES,
        framing.MAX_GARBLED_IN_A_ROW,
        acceptor.LOGON_TIMEOUT_S,
        acceptor.MAX_WAITING_CONNECTIONS,
        proxy.MAX_HEADER_BYTES,
        faults.MAX_CLOCK_DIFFERENCE_S,
        faults.MAX_SEQUENCE_NUMBER,
        values.MAX_ID_CHARACTERS,
        MAX_DECIMALS,
        gaps.MAX_EARLY_MESSAGES,
        link.MAX_UNSTORED_BYTES,
        paced.MAX_UNREAD_BYTES,
        wire.MAX_WAITING_BYTES,
        undelivered.MAX_MISSED_MESSAGES,
        acceptor.MAX_REFUSALS_LOGGED,
    ]


@pytest.fixture(params=["STOCK", "STOCK50"])
def stock(request, hub, tmp_path):
    def printed(name, *options):
        (path := tmp_path / name).write_text(hub.run("dictionary", *options).stdout)
        return path

    if request.param == "STOCK":
        version, dictionary = "FIX.4.4", printed("SOR44.xml")
    else:
        version, options = "FIXT.1.1", ("--fix-version", "FIXT.1.1", "--dialect", "hub")
        dictionary = printed("T.xml", *options, "--transport"), printed("A.xml", *options)
    engine = StockEngine(hub.fix_port, request.param, version=version)
    with engine.start(tmp_path, dictionary):
        yield engine


def test_a_stock_quickfix_engine_goes_through_everything_with_no_reject(stock, alpha):
    alpha.behaviour, breaks = fill, len(alpha.find("Q"))
    stock.wait_open()
    trade = stock.final(stock.order(give_up=None, tags={526: "M1", 20003: "H"}))
    stock.confirm(trade)
    assert stock.wait_for("P", {70: stock.allocate(trade[11], {"A": 40, "B": 60})})[87] == "0"
    assert stock.wait_for("P", {70: stock.allocate("nothing", {"A": 1})})[87] == "1"
    assert stock.status(trade[11])[39] == "2"
    assert stock.status("nothing")[39] == "8"
    assert stock.wait_for("9", {11: stock.cancel(trade[11])})[102] == "0"
    assert stock.final(stock.order(symbol="NOPE"))[20010] == "unknown_symbol"

    cross = stock.final(stock.cross(seller="BU2"))
    assert (cross[150], cross[54]) == ("F", "8")
    stock.refuse(cross)
    alpha.wait_for("Q", count=breaks + 1)

    trade = stock.final(stock.order())
    [(exec_id, order)] = [(e, o) for e, (o, *_) in alpha.fills.items() if trade[37] in o[11]]
    alpha.correct(order, exec_id, 100, "10.24")
    assert stock.report(trade[11], "G")[19] == trade[17]
    alpha.bust(order, exec_id)
    assert stock.report(trade[11], "H")[14] == "0"

    alpha.behaviour, slices = silent, len(alpha.find("D"))
    order_id = stock.order()
    alpha.wait_for("D", count=slices + 1)
    request_id = stock.cancel(order_id)
    ended = stock.final(order_id)
    assert (ended[20010], ended[41], ended[583]) == ("cancelled", order_id, request_id)

    assert stock.rejects == []
