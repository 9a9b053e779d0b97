"""A scripted client of a strict venue, which sends what each specification asks for."""

import itertools
import socket
from contextlib import suppress

import pytest
import simplefix

from sor_hub.lab.counterparties.strict.exchanges import EXCHANGES

every_venue = pytest.mark.parametrize("profile", EXCHANGES)
DAY = {59: 0}
NOW = "20260105-14:30:00.123"
CLIENT = "FIRM01"
_ORDER = {11: "A1", 55: "ABC", 54: 1, 38: 300, 40: 2, 44: "10.25", 59: 3, 60: NOW}
_CANCEL = {11: "C1", 41: "A1", 55: "ABC", 54: 1, 60: NOW}
_HEADER_TAGS = (43, 50, 57, 97, 115, 122)
_OWN = {
    "nyse": {
        "A": {553: CLIENT, 554: "secret"},
        "D": {115: "ABCD", 528: "A", 386: 1, 336: 2},
        "F": {115: "ABCD"},
    },
    "nasdaq": {"D": {21: 1}, "F": {38: 300}},
    "iex": {"D": {18: "i", 47: "A"}, "F": {38: 300}},
    "memo": {"A": {1137: 9, 1408: "1.13"}, "D": {528: "A"}},
    "cboe": {"D": {47: "A"}},
}


class Client:
    """In a message's `changes`, None leaves a tag out and a list repeats it."""

    def __init__(self, venue):
        self.venue, self.number, self.sockets = venue, 0, []
        self._marks = map(str, itertools.count())

    def dial(self, changes=None, port=None):
        """The answer to a Logon, or None if the venue hung up."""
        self.socket = socket.create_connection(("127.0.0.1", port or self.venue.port), timeout=30)
        self.sockets.append(self.socket)
        self.parser = simplefix.FixParser()
        self.send("A", changes)
        return self.read()

    def close(self):
        for each in self.sockets:
            each.close()

    def encode(self, kind, changes=None):
        self.number += 1
        profile, version = self.venue.profile, self.venue.rules.version
        usual = {"A": {98: 0, 108: 60}, "D": _ORDER, "F": _CANCEL}.get(kind, {})
        subs = {50: "DESK", 57: "TEST"} if profile == "cboe" else {}
        header = {
            8: version,
            35: kind,
            49: CLIENT,
            56: self.venue.comp_id,
            34: self.number,
            52: NOW,
        }
        header |= dict.fromkeys(_HEADER_TAGS) | subs
        fields = header | usual | _OWN[profile].get(kind, {}) | (changes or {})
        message = simplefix.FixMessage()
        for tag, values in fields.items():
            for value in values if isinstance(values, list) else [values]:
                if value is not None:
                    message.append_pair(tag, value)
        return message.encode()

    def send(self, kind, changes=None):
        data = self.encode(kind, changes)
        with suppress(ConnectionError):
            self.socket.sendall(data)

    def read(self):
        while (message := self.parser.get_message()) is None:
            try:
                data = self.socket.recv(65536)
            except ConnectionError:
                data = b""
            if not data:
                return None
            self.parser.append_buffer(data)
        return {int(tag): value.decode() for tag, value in message.pairs}

    def drain(self):
        """All that has been said, up to the answer to a TestRequest or the end of the line."""
        mark, answers = next(self._marks), []
        self.send("1", {112: mark})
        while (answer := self.read()) and answer.get(112) != mark:
            answers.append(answer)
        return answers

    def ask(self, kind, changes=None):
        self.send(kind, changes)
        return self.drain()


def has(message, wanted):
    return {tag: message.get(tag) for tag in wanted} == wanted


def kinds(answers):
    return "".join(each.get(150, each[35]) for each in answers)


def the_complaint(venue):
    (complaint,) = venue.complaints
    return str(complaint)
