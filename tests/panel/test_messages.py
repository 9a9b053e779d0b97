"""The message browser's searches, on rows that are put straight into the table."""

import random
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import func, insert, select

from control_panel.queries.messages import browsing, showing
from sor_hub.fix.codec import frame
from sor_hub.lab.bench.history import fill_history
from sor_hub.store.tables.instances import messages
from tests.support.panel import TODAY, client_of, configure, document

START = datetime.now(UTC) - timedelta(hours=1)


def fix(kind, number, rest=""):
    return frame("FIX.4.4", f"35={kind}|34={number}|{rest}".replace("|", "\x01"))


def row(ms, peer, received=(), sent=(), numbers=(0, 0), generation=0, day=TODAY):
    return {
        "pair": 1,
        "peer": peer,
        "at": START + timedelta(milliseconds=ms),
        "day": day,
        "generation": generation,
        "received": b"".join(received),
        "sent": b"".join(sent),
        "first_out": numbers[0],
        "last_out": numbers[1],
    }


def client_with(engine, rows, config=None):
    configure(engine, config)
    with engine.begin() as connection:
        for day in {each["day"] for each in rows}:
            connection.execute(select(func.open_day(day)))
        connection.execute(insert(messages), rows)
    return client_of(engine)


def pages(client, **query):
    while True:
        answer = client.get("/api/messages", params=query)
        assert answer.status_code == 200, answer.text
        yield answer.json()["items"]
        query["cursor"] = answer.json()["next"]
        if query["cursor"] is None:
            return


def every(client, **query):
    return [item for page in pages(client, **query) for item in page]


@pytest.fixture
def tight(monkeypatch):
    """Allowances that a few hundred rows use up."""
    monkeypatch.setattr(browsing, "MAX_SCAN_ROWS", 100)
    monkeypatch.setattr(browsing, "_GLANCE", (1000, 5))


def busy_days():
    """Two sessions that share their batches, over two days, with a reset in the second."""
    chance, rows = random.Random(1), []
    for peer in ("ME1", "venue:ALPHA"):
        next_in = next_out = 1
        for ms in range(150):
            if ms == 100:
                next_in = next_out = 1
            ins = range(next_in, next_in := next_in + chance.randrange(4))
            outs = range(next_out, next_out := next_out + chance.randrange(4))
            received = [fix("0", n, f"112=T{n % 40}|") for n in ins]
            numbers = (outs[0], outs[-1]) if outs else (0, 0)
            day = TODAY - timedelta(days=ms < 30)
            rows.append(
                row(ms, peer, received, [fix("0", n) for n in outs], numbers, int(ms >= 100), day)
            )
    return rows


def test_pages_give_each_message_once_however_they_are_cut(engine, tight, monkeypatch):
    rows = busy_days()
    client = client_with(engine, rows)
    all_of_them = every(client, limit=97)
    count = sum((each["received"] + each["sent"]).count(b"8=FIX") for each in rows)
    assert len({item["id"] for item in all_of_them}) == len(all_of_them) == count
    assert [m["at"] for m in all_of_them] == sorted((m["at"] for m in all_of_them), reverse=True)
    wanted = [item for item in all_of_them if "|112=T7|" in item["raw"]]
    cut = list(pages(client, q="testreqid=t7"))
    assert len(cut) > 2 and [item for page in cut for item in page] == wanted
    monkeypatch.setattr(browsing, "MAX_SCAN_DAYS", 1)
    assert every(client, q="112=T7", limit=2) == wanted
    since, until = all_of_them[300]["at"], all_of_them[200]["at"]
    assert every(client, session="alpha", direction="out", since=since, until=until) == [
        item
        for item in all_of_them
        if (item["peer"], item["direction"]) == ("venue:ALPHA", "out")
        and since <= item["at"] < until
    ]
    for number in (1, 2, 40, 61, 130):
        wanted = [item for item in all_of_them if item["number"] == number]
        first, *later = pages(client, number=number)
        assert wanted and first == wanted and not any(later)


def test_a_number_that_is_out_of_turn_comes_on_a_later_page(engine, tight):
    rows = [row(n, "ME1", [fix("0", n)]) for n in range(1, 200)]
    rows += [row(200, "ME1", [fix("D", "0007", "43=Y|")])]
    client = client_with(engine, rows)
    assert [item["msg_type"] for item in every(client, q="34=7")] == ["0", "D"]


def test_an_identifier_is_found_on_the_first_page_however_old(engine, tight):
    configure(engine)
    ids = fill_history(engine, TODAY, 1, 4000)
    client = client_of(engine)
    for q in (f"H{ids[30]}", f"11=h{ids[30]}"):
        (found,), *later = pages(client, q=q)
        assert (found["order_id"], found["number"]) == (str(ids[30]), 31)
        assert all(found not in page for page in later)


def test_no_secret_shows_or_can_be_searched_for(engine):
    config = document()
    config["venues"]["ALPHA"]["options"]["logon_tags"] = {"9100": "$ALPHA_KEY"}
    logon = fix("A", 1, "553=desk|554=hunter2|925=hunter3|95=7|96=hunter4|9100=hunter5|")
    client = client_with(engine, [row(1, "venue:ALPHA", sent=[logon], numbers=(1, 1))], config)
    for path in ("/api/messages", "/api/messages.log", "/messages"):
        text = client.get(path).text
        assert "553=desk" in text and "hunter" not in text
    for q in ("hunter", "554=hunter2", "9100=hunter5"):
        assert every(client, q=q) == []


def test_text_stays_text_and_a_log_has_one_line_for_each_message(engine, monkeypatch):
    inner = "x\x0110=000\x018=FIX.4.4\x019=5\x0135=D"
    first = fix("j", 1, f"58=<script>caf\xe9\n\x1b[2J|354={len(inner)}|355={inner}|")
    second = fix("J", 2, "58=caf\xc3\xa9|")
    client = client_with(engine, [row(1, "ME1", [first, second])])
    assert [item["msg_type"] for item in every(client, q="CAFÉ")] == ["J", "j"]
    assert [item["number"] for item in every(client, type="BusinessMessageReject")] == [1]
    assert "&lt;script&gt;caf" in (html := client.get("/messages").text) and "<script>" not in html
    lines = client.get("/api/messages.log").content.split(b"\n")
    assert [line.partition(b" : ")[2] for line in lines] == [
        first.replace(b"\n\x1b", b"  "),
        second,
        b"",
    ]
    monkeypatch.setattr(showing, "MAX_LOG_MESSAGES", 1)
    part = client.get("/api/messages.log")
    assert part.text.startswith("# There may be more") and second in part.content
    rest = client.get("/api/messages.log", params={"cursor": part.headers["x-next-cursor"]})
    assert rest.content == lines[0] + b"\n"


def test_a_bad_search_says_what_is_wrong(engine):
    client = client_with(engine, [row(1, "ME1", [fix("0", 1)])])
    for query, words in [
        ("cursor=a1.2", "cursor"),
        (f"cursor=a1.{10**30}.1.1.1.41.1", "cursor"),
        ("session=ME9", "no session called"),
        ("type=Rejected", "no type of message"),
        ("number=-1", "number"),
        ("since=0001-01-01", "year"),
    ]:
        for path in ("/api/messages", "/messages"):
            answer = client.get(f"{path}?{query}")
            assert 400 <= answer.status_code < 500 and words in answer.text.lower(), query
