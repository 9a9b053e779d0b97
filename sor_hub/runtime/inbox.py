"""The commands that one term has taken and not yet obeyed."""

from collections import deque

from sor_hub.model.config import Config
from sor_hub.model.operations import Command, CommandKind
from sor_hub.model.wire import VENUE_PEER

MAX_REMEMBERED = 10_000


class Inbox:
    """Commands that are left when the term ends are dropped.

    The next term takes again those that have not expired.
    """

    def __init__(self, epoch: int, at_takeover: list[Command]) -> None:
        self.epoch = epoch
        self.taken: list[Command] = []
        # Whether the database went away while commands were being taken. It may then have marked
        # some as taken that never arrived here.
        self.in_doubt = False
        self._known = deque((each.id for each in at_takeover), MAX_REMEMBERED)

    def add(self, commands: list[Command]) -> None:
        """One that this term has had before is left out."""
        new = [each for each in commands if each.id not in self._known]
        self._known.extend(each.id for each in new)
        self.taken += new

    def due(self, config: Config, *, is_latest: bool) -> list[Command]:
        """Remove and return the commands that can be obeyed now.

        One that names something unknown stays until `config` is the latest version, which may add
        it.
        """
        due = [each for each in self.taken if is_latest or _is_known(each, config)]
        self.taken = [each for each in self.taken if each not in due]
        return due


def _is_known(command: Command, config: Config) -> bool:
    name = command.target
    match command.kind:
        case CommandKind.VENUE:
            return name in config.venues
        case CommandKind.KILL_SWITCH:
            return not name or name in config.business_units
        case CommandKind.SYMBOL:
            return name in config.instruments
        case CommandKind.SESSION:
            return name in config.sessions or name.removeprefix(VENUE_PEER) in config.venues
    return True
