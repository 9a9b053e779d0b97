"""Two FIX session machines under a seeded network that drops, repeats, resets and crashes.

One is the acceptor, as the hub is to engines, and one is the initiator, as it is to venues. For a
longer run than the tests make:

    python -m tests.support.two_ends 10000
"""

import sys
from collections import Counter, deque
from dataclasses import replace
from random import Random

from sor_hub.fix.codec import frame, parse
from sor_hub.fix.framing import Framer
from sor_hub.fix.session.actions import Deliver, Drop, Mismatched, Signal
from sor_hub.fix.session.machine import Machine
from sor_hub.fix.session.resend import Resend
from sor_hub.fix.session.states import CONNECTED, Permission, State
from sor_hub.fix.spec import SessionSpec
from sor_hub.model.wire import SequenceNumbers
from tests.support.two_ends_checker import Checker

START_US = 1_800_000_000_000_000
STEPS = 1500
NEVER_RESENT = "D"


class End:
    """A machine, its application and its database. A crash leaves only the database."""

    def __init__(self, world, spec):
        self.world, self.spec, self.name = world, spec, spec.sender_comp_id
        self.numbers, self.traffic = SequenceNumbers(self.name), []
        self.start()

    def start(self):
        unwritten = b"" if self.spec.initiator else self.stored(self.numbers.generation)
        self.machine = Machine(
            self.spec, self.numbers, never_resend={NEVER_RESENT}, unwritten=unwritten
        )
        self.session = self.machine.session
        self.delivered, self.sent = [], []  # Both wait for a commit.
        self.sealed = self.resend = None
        self.outgoing = deque()  # Written, and not yet at the other end. None closes it.

    def stored(self, generation, first=0, last=2**31):
        return b"".join(
            row.sent
            for row in self.traffic
            if row.generation == generation and row.last_out >= first and row.first_out <= last
        )

    @property
    def connected(self):
        return self.session.state in CONNECTED

    def act(self, counted=range(0)):
        while (action := self.machine.next_action()) is not None:
            if isinstance(action, bytes):
                self.write(action)
            elif isinstance(action, Deliver):
                self.delivered.append((action.tags, int(action.tags["34"]) in counted))
            elif isinstance(action, Resend):
                self.resend = action
            elif isinstance(action, Mismatched):
                self.world.checker.mismatched(self.name, action.mismatch.why)
            elif isinstance(action, Drop) or action is Signal.CLOSE:
                self.hang_up()
            elif action is Signal.DISCARD_UNWRITTEN:
                self.resend = None
            elif action is Signal.LOGGED_ON and self.spec.initiator:
                self.spec = self.session.spec = replace(self.spec, reset_on_logon=False)

    def write(self, data):
        for message in Framer().feed(data):
            self.world.checker.written(self.name, tags_of(message))
            self.outgoing.append(message)

    def hang_up(self):
        if self.connected:
            self.resend = None
            self.outgoing.append(None)
            self.machine.disconnected("it was closed", self.world.now_us)
            self.act()

    def receive(self, data):
        self.machine.received(data, self.world.now_us)
        more = True
        while more:
            before = self.session.next_in
            more = self.machine.step(self.world.now_us)
            self.act(range(before, self.session.next_in))

    def send(self, msg_type):
        if self.session.state is State.ACTIVE or not self.spec.initiator:
            name = self.world.checker.new_name(self.name)
            self.machine.send(msg_type, f"11={name}\x01", False, self.world.now_us)
            if msg_type != NEVER_RESENT:
                self.sent.append(name)
            self.machine.flush()
            self.act()

    def seal(self, caught_up):
        if self.sealed is None:
            reserve = self.world.random.randrange(4)
            delivered = self.delivered if caught_up else []
            self.sealed = (*self.machine.seal(caught_up, reserve), delivered, self.sent)
            self.delivered, self.sent = [] if caught_up else self.delivered, []

    def store(self):
        numbers, traffic, delivered, sent = self.sealed
        self.sealed = None
        self.numbers = numbers or self.numbers
        self.traffic += traffic
        self.world.checker.committed(self.name, delivered, sent)

    def commit(self):
        if self.sealed is not None:
            self.store()
            self.machine.committed()
            self.act()

    def resend_a_page(self):
        if (resend := self.resend) is not None:
            covered = min(resend.position + self.world.random.randrange(6), resend.last)
            stored = self.stored(resend.generation, resend.position, covered)
            self.write(resend.page(stored, covered, self.world.now_us))
            if resend.finished:
                self.resend = None
                self.machine.resend_finished()
                self.act()

    def tick(self):
        self.machine.tick(False, self.world.now_us)
        self.act()
        if self.connected:
            unacknowledged_bytes = sum(len(each or b"") for each in self.outgoing)
            self.machine.arrived(unacknowledged_bytes, False, self.world.now_us)
            self.act()


class World:
    def __init__(self, seed):
        self.random, self.now_us = Random(seed), START_US
        self.checker, self.happened = Checker(), Counter()
        piece = self.random.choice([0, 3, 2000])
        self.acceptor = End(self, SessionSpec("FIX.4.4", "ACCEPTOR", "INITIATOR", max_resend=piece))
        self.initiator = End(
            self, SessionSpec("FIX.4.4", "INITIATOR", "ACCEPTOR", 30, max_resend=piece)
        )
        self.ends = (self.acceptor, self.initiator)

    def run(self):
        random = self.random
        faults = [self.drop, self.repeat, self.cut, self.crash, self.reset, self.log_out]
        faults = random.sample(faults, random.randint(1, len(faults)))
        for _ in range(STEPS):
            end = random.choice(self.ends)
            # A Logon takes many steps, so most faults wait for a session that is open.
            is_open = all(each.session.state is State.ACTIVE for each in self.ends)
            if random.random() < (0.03 if is_open else 0.003):
                random.choice(faults)(end)
            else:
                self.work(end)
        self.settle()
        self.checker.finish()
        return self

    def work(self, end):
        choice = self.random.randrange(13)
        if choice == 0:
            end.send(self.random.choice(("F", NEVER_RESENT)) if end.spec.initiator else "8")
        elif choice == 1:
            self.now_us += self.random.randrange(400_000)
            end.tick()
            self.connect()
        elif choice < 4:
            end.seal(caught_up=self.random.random() < 0.8)
        elif choice < 6:
            end.commit()
        elif choice == 6:
            end.resend_a_page()
        else:
            self.carry(end)

    def settle(self):
        """With no more faults, a new connection must mend every gap."""
        self.cut(self.acceptor)
        for _ in range(300):
            self.now_us += 10_000
            self.connect()
            for end in self.ends:
                end.commit()
                end.seal(caught_up=True)
                end.commit()
                while end.resend:
                    end.resend_a_page()
                while end.outgoing:
                    self.carry(end)
                end.tick()
            if all(self.is_in_step(end) for end in self.ends):
                return
        self.checker.fail("the two ends did not get back in step")

    def is_in_step(self, end):
        other = self.other(end)
        stored = end.numbers.next_in == other.session.store.next_out and not end.delivered
        return end.session.state is State.ACTIVE and stored

    def other(self, end):
        return self.acceptor if end is self.initiator else self.initiator

    def connect(self):
        if not any(end.connected for end in self.ends):
            # As an operator would, who has found that the numbers are right.
            self.initiator.session.permission = Permission.ENABLED
            for end in self.ends:
                end.outgoing.clear()
                end.machine.connected("there", self.now_us)
                end.act()

    def carry(self, end):
        """Take the oldest message to the other end, in two pieces."""
        if end.outgoing:
            message, other = end.outgoing.popleft(), self.other(end)
            if message is None:
                other.hang_up()
            elif not other.connected:
                end.hang_up()  # Its TCP is reset, and acknowledges nothing.
            else:
                self.checker.acknowledged(tags_of(message))
                cut = self.random.randrange(len(message))
                other.receive(message[:cut])
                other.receive(message[cut:])

    # Faults

    def drop(self, end):
        if end.outgoing and end.outgoing[0]:
            self.checker.acknowledged(tags_of(end.outgoing.popleft()))
            self.happened["drop"] += 1

    def repeat(self, end):
        """Send a message twice: with PossDupFlag as FIX allows, or without, as it forbids."""
        if end.outgoing and (message := end.outgoing[0]):
            fields, tags = parse(message.decode())
            if self.random.random() < 0.3:
                self.checker.expects_mismatches = True
            elif tags["35"] == "A":
                return
            elif "43" not in tags:
                content = "".join(f"{tag}={value}\x01" for tag, value in fields[2:-1])
                message = frame(tags["8"], f"{content}43=Y\x01122={tags['52']}\x01")
            end.outgoing.insert(1, message)
            self.happened["repeat"] += 1

    def cut(self, end):
        self.happened["cut"] += end.connected
        end.hang_up()
        self.other(end).hang_up()

    def crash(self, end):
        """The commit under way may or may not have reached the disk."""
        if end.sealed is not None and self.random.random() < 0.5:
            end.store()
        in_flight = [*end.outgoing, None]
        end.start()
        end.outgoing.extend(in_flight)
        self.happened["crash"] += 1

    def reset(self, end):
        """The initiator's next Logons have ResetSeqNumFlag, until one is accepted."""
        self.cut(end)
        initiator = self.initiator
        initiator.spec = initiator.session.spec = replace(initiator.spec, reset_on_logon=True)
        self.happened["reset"] += 1

    def log_out(self, end):
        self.happened["logout"] += end.connected
        end.machine.log_out("goodbye", self.now_us)
        end.act()


def tags_of(message):
    return parse(message.decode())[1]


if __name__ == "__main__":
    happened = Counter()
    for seed in range(int(sys.argv[1])):
        try:
            world = World(seed).run()
        except AssertionError as error:
            sys.exit(f"seed {seed}: {error}")
        happened += world.happened + world.checker.counts
    print(dict(happened))
