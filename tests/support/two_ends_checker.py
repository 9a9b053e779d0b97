"""What must hold of two FIX sessions, judged only from their wires and their commits."""

from collections import Counter, defaultdict


class Checker:
    def __init__(self):
        self.counts = Counter()
        self.expects_mismatches = False  # Once the network has broken FIX's rules.
        self._numbers = defaultdict(dict)  # For each end, what each number was used for.
        self._senders = {}  # By the name of each application message.
        self._owed = set()  # Those that were stored, and can be resent.
        self._acknowledged = set()
        self._acted, self._acted_in_turn = set(), set()
        self._may_be_lost = set()

    def fail(self, why):
        raise AssertionError(why)

    def new_name(self, end):
        name = f"M{len(self._senders)}"
        self._senders[name] = end
        return name

    def written(self, end, tags):
        if tags.get("141") == "Y":
            self._numbers[end].clear()
            self._excuse(end)
        numbers, number, name = self._numbers[end], tags["34"], tags.get("11")
        if tags.get("43") != "Y":
            if number in numbers:
                self.fail(f"{end} used number {number} twice")
            numbers[number] = name
        elif name is not None:
            self.counts["resent"] += 1
            if tags["35"] == "D" or numbers.setdefault(number, name) != name:
                self.fail(f"{end} resent the wrong message as number {number}")

    def acknowledged(self, tags):
        self._acknowledged.add(tags.get("11"))

    def mismatched(self, end, why):
        self.counts["mismatch"] += 1
        if not self.expects_mismatches:
            self.fail(f"{end} found its numbers wrong: {why}")
        if end == "INITIATOR":
            self._may_be_lost |= self._names("INITIATOR")

    def _excuse(self, end):
        """After a reset nobody can ask for a resend.

        The acceptor sends anew what the peer's TCP had not acknowledged. The initiator never does.
        """
        self._may_be_lost |= self._acknowledged if end == "ACCEPTOR" else self._names(end)

    def _names(self, end):
        return {name for name, sender in self._senders.items() if sender == end}

    def committed(self, end, delivered, sent):
        self._owed.update(sent)
        for tags, in_turn in delivered:
            if (name := tags.get("11")) is None:
                self.fail(f"{end} got a Reject: {tags}")
            # Only the initiator takes a report out of turn, which its application knows by its id.
            if not in_turn and end == "ACCEPTOR":
                self.fail(f"{name} acted out of turn")
            if in_turn and tags.get("97") != "Y":
                if name in self._acted_in_turn:
                    self.fail(f"{name} acted twice")
                self._acted_in_turn.add(name)
            self._acted.add(name)

    def finish(self):
        self.counts["acted"] = len(self._acted)
        if lost := self._owed - self._acted - self._may_be_lost:
            self.fail(f"{sorted(lost)} never acted")
