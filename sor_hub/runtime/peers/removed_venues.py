"""Finding the settings of venues that left the configuration with business open."""

from contextlib import suppress

from sqlalchemy import Engine

from sor_hub.config.storage import read_row
from sor_hub.config.syntax import from_json
from sor_hub.model.config import Config
from sor_hub.model.events import Recovered


def read_earlier_configs(engine: Engine, start: Recovered, config: Config) -> dict[int, Config]:
    """For each such venue, the last version of the configuration that had it, oldest first.

    These versions lack the reference data, which a takeover has no time to build.
    """
    wanted = {
        each.venue: attempt.config_version
        for attempt in start.attempts
        for each in attempt.slices
        if each.venue not in config.venues
    }
    found: dict[int, Config] = {}
    version = start.config_version
    while wanted and (version := version - 1) >= min(wanted.values()):
        with engine.connect() as connection:
            stored = read_row(connection, version, "document").document
        with suppress(ValueError):  # written by a later release, say
            earlier = Config.model_validate(from_json(stored))
            for venue in wanted.keys() & earlier.venues.keys():
                found[version] = earlier
                del wanted[venue]
    return dict(sorted(found.items()))
