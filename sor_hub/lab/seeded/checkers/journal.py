"""Replaying the journal's inputs reproduces its outputs.

The replay forgets nothing, while most seeds make the core forget nearly all that it can recall.
So this also shows that what is recalled from the tables is what the core had held.
"""

from sor_hub.lab.seeded.database import Database
from sor_hub.lab.seeded.violation import Violation
from sor_hub.pipeline.replay import replay_rows


def check_replay(database: Database) -> None:
    replayed = replay_rows(database.journal, database.configs.__getitem__)
    if replayed.difference is not None:
        raise Violation("replays", str(replayed.difference))
