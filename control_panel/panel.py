"""What every route can reach."""

from dataclasses import dataclass
from datetime import date
from typing import Annotated

from fastapi import Depends, Request
from sqlalchemy import Engine

from control_panel.access.credentials import Credentials
from control_panel.access.throttle import Throttle
from control_panel.errors import NotFound
from control_panel.parameters import Billing
from control_panel.queries.billing import Selection, select_billing
from control_panel.queries.current_config import CurrentConfig
from control_panel.queries.reading import reading
from control_panel.queries.report_day import day_to_report
from control_panel.queries.status import Status, read_status
from sor_hub.model.operations import CommandKind
from sor_hub.model.orders import Service
from sor_hub.model.wire import VENUE_PEER
from sor_hub.settings import Settings


@dataclass
class Panel:
    engine: Engine
    settings: Settings
    config: CurrentConfig
    credentials: Credentials
    throttle: Throttle
    stopping: bool = False  # tells event streams to end

    def status(self) -> Status:
        in_force = self.config.get()
        with reading(self.engine) as connection:
            return read_status(connection, in_force)

    def day_to_report(self, day: date | None) -> date:
        return day_to_report(self.engine, self.config, day)

    def select_billing(self, query: Billing) -> Selection:
        given = (query.day, query.to, query.member, query.venue)
        return select_billing(self.engine, self.config, *given)

    def check_target(self, kind: CommandKind, target: str, action: str) -> None:
        """A misspelt name gets a plain answer, with or without a hot instance."""
        config = self.config.get().config
        known = {
            CommandKind.VENUE: {*config.venues},
            CommandKind.SERVICE: {*Service},
            CommandKind.SESSION: {*config.sessions, *(VENUE_PEER + name for name in config.venues)},
        }
        if kind in known and target not in known[kind]:
            raise NotFound(f"there is no {kind} called {target[:40]!r}")
        # A switch can still be lifted after its member has left the configuration.
        if action == "engage" and target and target not in config.business_units:
            raise NotFound(f"there is no member called {target[:40]!r}")


async def _panel(request: Request) -> Panel:
    panel: Panel = request.app.state.panel
    return panel


ThePanel = Annotated[Panel, Depends(_panel)]
