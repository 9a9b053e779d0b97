"""`sor-hub status`: the overview in a terminal."""

import typer

from control_panel.problems import find_problems
from control_panel.queries.current_config import CurrentConfig
from control_panel.queries.reading import reading
from control_panel.queries.status import Status, read_status
from control_panel.queries.venues import RECENT_SLICES
from control_panel.wording import ms, percent, words
from sor_hub.cli.common import DEFAULT_DATA_DIR, DataDir, open_database
from sor_hub.cli.tables import print_table

app = typer.Typer()


@app.command()
def status(data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Show instances, services, sessions, venues, and what needs attention."""
    with open_database(data_dir) as engine:
        in_force = CurrentConfig(engine).get()
        with reading(engine) as connection:
            now = read_status(connection, in_force)
    for headings, rows in _tables(now).items():
        if rows:
            print_table(headings, rows)
            print()
    if now.venues:
        print(
            "Timeouts are since the venue was last reopened today, and the median is of its last "
            f"{RECENT_SLICES} slices.\n`sor-hub report venues` has the whole day."
        )


def _attention(now: Status) -> list[str]:
    switches = [
        f"KILL SWITCH engaged for {row['business_unit'] or 'the whole hub'} (pair {row['pair']}) "
        f"by {row['author']}: {row['reason']}"
        for row in now.vitals.kill_switches
    ]
    cold = [f"Pair {pair} has no hot instance" for pair in now.vitals.cold_pairs]
    return [*switches, *cold, *(problem.text for problem in find_problems(now))]


def _tables(now: Status) -> dict[tuple[str, ...], list[tuple[object, ...]]]:
    return {
        ("Needs attention",): [(line,) for line in _attention(now)],
        ("Instance", "Pair", "Role", "Release", "Configuration"): [
            (row["name"], row["pair"], row["role"], row["version"], row["config_version"])
            for row in now.instances
        ],
        ("Service", "Pair", "State", "Tiers"): [
            (row.name, row.pair, row.state, " | ".join(map(" ".join, row.tiers)))
            for row in now.services
        ],
        ("Session", "Pair", "Role", "State"): [
            (row.name, row.pair, words(row.role), words(row.state))
            for row in now.sessions
            if row.role != "venue"
        ],
        ("Venue", "Pair", "State", "Timeouts", "Slices", "Filled", "Median/SLA ms"): [
            (
                row.name,
                row.pair,
                words(row.state),
                f"{row.timeouts} of {row.max_timeouts}",
                row.slices,
                percent(row.fill_rate),
                f"{ms(row.median_ms)} / {row.sla_ms}",
            )
            for row in now.venues
        ],
    }
