"""The session's machine against itself, under a seeded network."""

from collections import Counter

import pytest

from sor_hub.fix.session import in_session, states
from sor_hub.fix.session.context import Context
from sor_hub.fix.session.machine import Machine
from sor_hub.fix.session.message_store import MessageStore
from tests.support.two_ends import World

SEEDS = (*range(200), 784, 902)  # The last two reset the numbers while a resend is on its way.


@pytest.mark.patches_compiled
def test_every_message_acts_once_and_no_number_is_used_twice(monkeypatch):
    happened, moves, move = Counter(), set(), Context.move

    def noted(session, trigger):
        moves.add(trigger)
        move(session, trigger)
        moves.add(session.state)

    monkeypatch.setattr(Context, "move", noted)
    for seed in SEEDS:
        world = World(seed).run()
        happened += world.happened + world.checker.counts
    kinds = {"drop", "repeat", "cut", "crash", "reset", "logout", "resent", "mismatch", "acted"}
    assert set(happened) == kinds
    assert {*states.State, *states.Trigger} - moves == {
        states.State.RETIRED,
        states.Trigger.RETIRED,
    }


def write_before_the_commit(monkeypatch):
    note_sent = MessageStore.note_sent
    monkeypatch.setattr(MessageStore, "note_sent", lambda *args: note_sent(*args) * 0)


def count_before_the_effect_is_stored(monkeypatch):
    seal = Machine.seal
    monkeypatch.setattr(Machine, "seal", lambda self, _, reserve: seal(self, True, reserve))


def act_on_a_repeat(monkeypatch):
    receive = in_session.receive

    def careless(session, fields, tags, size_bytes, at_us):
        if "11" in tags and int(tags["34"]) < session.next_in:
            session.deliver(fields, tags, at_us)
        receive(session, fields, tags, size_bytes, at_us)

    monkeypatch.setattr(in_session, "receive", careless)


@pytest.mark.parametrize(
    ("plant", "complaint"),
    [
        (write_before_the_commit, "twice|numbers wrong"),
        (count_before_the_effect_is_stored, "never acted"),
        (act_on_a_repeat, "out of turn"),
    ],
)
@pytest.mark.patches_compiled
def test_the_checker_finds_a_planted_fault(monkeypatch, plant, complaint):
    plant(monkeypatch)
    with pytest.raises(AssertionError, match=complaint):
        [World(seed).run() for seed in SEEDS]
