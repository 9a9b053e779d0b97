"""A short drill, the proof that its reconciliation can fail, and replays of its journal."""

import copy
import json
import pickle
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import partial
from itertools import count
from types import SimpleNamespace

import msgspec
import pytest
from sqlalchemy import func, select
from typer.testing import CliRunner

from sor_hub.cli import drill as command
from sor_hub.cli import replay
from sor_hub.config.versions import apply_document, load_config
from sor_hub.embedded import postgres_in
from sor_hub.lab.drill.reconcile import Books, reconcile
from sor_hub.lab.drill.run import Result, Times, missed_targets, run_drill
from sor_hub.lab.drill.setup import BEHAVIOURS, configuration
from sor_hub.model.errors import HubError
from sor_hub.model.events import BookSeen, OrderReceived
from sor_hub.model.outputs import Placement
from sor_hub.pipeline import journal
from sor_hub.pipeline.replay import replay_rows
from sor_hub.store.database import open_engine
from sor_hub.store.journal import JournalRow, find_span, read_journal
from sor_hub.store.tables.instances import journal as journal_table

pytestmark = pytest.mark.timeout(600)
BLOWS = [
    "--kills=1",
    "--freezes=1",
    "--suspends=1",
    "--warm-kills=1",
    "--redis-kills=1",
    "--database-kills=1",
]


def invoke(patch, runner, *arguments):
    patch.setattr(command, "run_drill", runner)
    patch.setattr(command, "quiet_collector", lambda: None)
    return CliRunner().invoke(command.app, list(arguments))


@pytest.fixture(scope="module")
def drill(tmp_path_factory):
    """The command's outcome, and what it had in hand before it removed its directory."""
    seen = SimpleNamespace()

    def run_and_look(stack, directory, *arguments):
        result, seen.books = run_drill(stack, directory, *arguments)
        with open_engine(postgres_in(directory).url) as database:
            seen.rows = list(read_journal(database, 1, 0, None))
            seen.config, seen.directory = load_config(database)[1], directory
        return result, seen.books

    with pytest.MonkeyPatch.context() as patch:
        # A deployment's variables, with which no hub of the drill's could start.
        patch.setenv("SOR_DATABASE_URL", f"postgresql:///?host={tmp_path_factory.mktemp('none')}")
        patch.setenv("SOR_PARTITIONS", "9")
        options = ["--history=500", "--rate=60", "--no-time-targets", "--json"]
        seen.done = invoke(patch, run_and_look, *BLOWS, *options)
    return seen


def test_a_short_drill_reconciles_and_leaves_nothing_behind(drill):
    assert drill.done.exit_code == 0, (drill.done.exception, drill.done.output)
    result = json.loads(drill.done.stdout)
    assert result["faults"] == []
    assert min(result["counts"][name] for name in ("orders", "fills", "batches_replayed")) > 0
    assert result["times"].keys() == {"kill", "freeze", "suspend"}
    assert not drill.directory.exists()


@pytest.mark.parametrize(
    ("faults", "missed", "option", "fails"),
    [
        (["a lost fill"], [], "--no-time-targets", True),
        ([], ["too slow"], "--time-targets", True),
        ([], ["too slow"], "--no-time-targets", False),
    ],
)
def test_a_fault_or_a_missed_target_fails_the_command(
    monkeypatch, tmp_path, faults, missed, option, fails
):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    done = invoke(monkeypatch, lambda *_: (Result({}, {}, faults, missed), None), option)
    assert isinstance(done.exception, HubError) == fails
    assert (faults + missed)[0] in done.stdout
    assert any(tmp_path.iterdir()) == bool(faults), "the directory is kept only after a fault"


def test_a_slow_median_after_kills_or_one_slow_freeze_misses_a_target():
    assert missed_targets({"kill": Times(1, 9, []), "freeze": Times(5, 5, [])}, 1) == []
    assert len(missed_targets({"kill": Times(1.01, 2, []), "freeze": Times(1, 5.01, [])}, 1)) == 2
    assert missed_targets({"kill": Times(0.3, 1, [])}, 0.25) == [
        "the median time after a kill is over 0.25 s"
    ]


def trade(books):
    return next(each for each in books.engine.told.entries if each.report["150"] == "F")


def alpha(books):
    return books.venues["ALPHA"]


def forget_trade(books):
    exec_id, told = trade(books).report["17"], books.engine.told.entries
    told[:] = [each for each in told if each.report["17"] != exec_id]


def tell_again(books, **changes):
    told = trade(books)
    tags = {name.removeprefix("tag_"): value for name, value in changes.items()}
    books.engine.told.add(told._replace(report=told.report | {"43": "N", "97": "N"} | tags))


def fill_unheard(books):
    alpha(books).filled.add(alpha(books).standing()[0]._replace(exec_id="NEW"))


def reprice(books):
    fills = alpha(books).filled.entries
    place = fills.index(alpha(books).standing()[0])
    fills[place] = fills[place]._replace(price=fills[place].price + Decimal("0.01"))


PLANTED = [
    (forget_trade, "has not one outcome"),
    (lambda b: tell_again(b, tag_17="OTHER"), "has not one outcome"),
    (tell_again, "came again with no flag"),
    (lambda b: tell_again(b, tag_43="Y", tag_14="1"), "came again with other terms"),
    (lambda b: b.engine.sent.entries.pop(), "was never sent"),
    (lambda b: b.tables.attempts.append(b.tables.attempts[0]), "is stored 2 times"),
    (lambda b: alpha(b).received.add(alpha(b).received.entries[0]), "was sent 2 times"),
    (lambda b: b.tables.slices.clear(), "reached ALPHA, and is not stored"),
    (fill_unheard, "is not stored so"),
    (fill_unheard, "shares stand at the venues"),
    (lambda b: alpha(b).busted.add(alpha(b).standing()[0]), "is not in the venue's book"),
    (reprice, "in the engine's book"),
    (lambda b: setattr(b.sessions[0], "resets", 1), "were reset"),
    (lambda b: setattr(b.sessions[1], "too_low", 1), "that had been used"),
    (lambda b: b.tables.stale_batches.append(7), "had lost the lease"),
]


@pytest.mark.parametrize(("plant", "words"), PLANTED, ids=[words for _, words in PLANTED])
def test_the_reconciliation_finds_a_planted_fault(drill, plant, words):
    real = drill.books
    engine, venues, tables = pickle.loads(pickle.dumps((real.engine, real.venues, real.tables)))
    books = Books(engine, venues, list(map(copy.copy, real.sessions)), tables)
    plant(books)
    assert any(words in fault for fault in reconcile(books))


def first_slice(rows):
    """The place of the first row that sends one, and its outputs, with that slice's place."""
    for place, row in enumerate(rows):
        outputs = journal.decode_outputs(row.outputs)
        for index, output in enumerate(outputs):
            if isinstance(output, Placement):
                return place, outputs, index
    raise AssertionError("no slice")


def rewrite_inputs(rows, change):
    for row in rows:
        inputs = [kept for event in journal.decode_inputs(row.inputs) if (kept := change(event))]
        yield row._replace(inputs=journal.encode(inputs))


def test_a_changed_output_is_shown_with_its_field(drill):
    rows = list(drill.rows)
    place, outputs, index = first_slice(rows)
    outputs[index].venue = "ELSEWHERE"
    rows[place] = rows[place]._replace(outputs=journal.encode(outputs))
    result = replay_rows(rows, lambda _: drill.config)
    assert (result.batches, result.difference.batch) == (place, rows[place].batch)
    assert f"output {index + 1} differs" in str(result.difference)
    assert "Placement.venue: stored ELSEWHERE, replayed" in str(result.difference)


def doubled(event):
    if isinstance(event, OrderReceived):
        event.order = msgspec.structs.replace(event.order, quantity=event.order.quantity * 2)
    return event


TAMPERINGS = {
    "a changed order": lambda rows: rewrite_inputs(rows, doubled),
    "no books": lambda rows: rewrite_inputs(rows, lambda e: None if type(e) is BookSeen else e),
    "a missing batch": lambda rows: [r for r in rows if r is not rows[first_slice(rows)[0]]],
    "no start": lambda rows: rows[1:],
    "garbled inputs": lambda rows: [rows[0]._replace(inputs=rows[0].inputs[:-1])],
    "garbled outputs": lambda rows: [rows[0]._replace(outputs=b"\xc1")],
}


@pytest.mark.parametrize("name", TAMPERINGS)
def test_a_tampered_journal_is_caught(drill, name):
    assert replay_rows(TAMPERINGS[name](drill.rows), lambda _: drill.config).difference


def test_replay_passes_a_true_journal_and_fails_a_false_one(drill, engine, database_url):
    apply_document(engine, configuration(dict(zip(BEHAVIOURS, count(1)))), author="test")
    store(engine, date(2030, 1, 2), drill.rows)
    run = partial(CliRunner().invoke, replay.app, env={"SOR_DATABASE_URL": database_url})
    assert f"No difference in {len(drill.rows):,} batches" in run([]).stdout

    extra = drill.rows[first_slice(drill.rows)[0]]
    extra = extra._replace(batch=drill.rows[-1].batch + 1, inputs=journal.encode([]))
    store(engine, date(2030, 1, 3), [extra])
    done = run([])
    assert isinstance(done.exception, HubError)
    assert f"Batch {extra.batch}: output 1 differs" in done.stdout
    assert run(["--day=2030-01-02"]).exit_code == 0


def store(engine, day, rows):
    fixed = {"pair": 1, "day": day, "epoch": 1, "at": datetime.now(UTC)}
    with engine.begin() as connection:
        connection.execute(select(func.open_day(day)))
        connection.execute(journal_table.insert(), [fixed | row._asdict() for row in rows])


def test_a_day_is_replayed_from_the_last_start_that_no_archived_day_cuts_off(engine):
    days = [date(2030, 1, number) for number in range(1, 5)]
    starts = {0: {1: True, 2: True}, 1: {3: False, 4: False}, 3: {7: False, 8: True}}
    for day, batches in starts.items():
        store(engine, days[day], [JournalRow(*each, b"", b"") for each in batches.items()])
    spans = [find_span(engine, 1, day) for day in (days[0], days[1], None)]
    assert [(s.start, s.first, s.last) for s in spans] == [(1, 1, 2), (2, 3, 4), (8, 7, 8)]
    with pytest.raises(HubError, match="no journal for 2030-01-03"):
        find_span(engine, 1, days[2])
    with pytest.raises(HubError, match="pair 2 has no journal"):
        find_span(engine, 2, None)
