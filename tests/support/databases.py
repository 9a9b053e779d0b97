"""A database as somebody else's administrator may have set it up."""

from sqlalchemy import text

ODD_SETTINGS = (
    "default_transaction_isolation = serializable",
    "DateStyle = 'SQL, DMY'",
    "IntervalStyle = iso_8601",
    "TimeZone = 'Pacific/Kiritimati'",
    "bytea_output = escape",
    "extra_float_digits = -10",
    "standard_conforming_strings = off",
    "array_nulls = off",
    "client_encoding = LATIN1",
    "client_min_messages = error",
    "synchronous_commit = off",
)


def prefer(engine, *settings):
    """Makes these the database's defaults, for every new connection."""
    with engine.begin() as connection:
        name = connection.scalar(text("SELECT current_database()"))
        for setting in settings:
            connection.execute(text(f"ALTER DATABASE {name} SET {setting}"))
    engine.dispose()
