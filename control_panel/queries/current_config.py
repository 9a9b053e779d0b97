"""The configuration in force, read again only when its version changes."""

import threading
from dataclasses import dataclass
from datetime import date
from zoneinfo import ZoneInfo

from sqlalchemy import Engine

from sor_hub.clock import now_us
from sor_hub.config.versions import latest_version, load_config
from sor_hub.model.config import Config, Hub
from sor_hub.schedule.hours import trading_day


@dataclass(frozen=True)
class InForce:
    version: int | None = None  # None until a configuration has been applied
    config: Config = Config(hub=Hub(comp_id="SOR", timezone="UTC"))  # noqa: RUF009 (it is frozen)

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.config.hub.timezone)

    def today(self) -> date:
        """The trading day."""
        return trading_day(self.config, now_us())


class CurrentConfig:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._lock = threading.Lock()
        self._held = InForce()

    def get(self) -> InForce:
        with self._engine.connect() as connection:
            version = latest_version(connection)
        with self._lock:
            if version is not None and version != self._held.version:
                self._held = InForce(*load_config(self._engine, version))
            return self._held
