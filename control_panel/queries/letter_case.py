"""Finding how a text is spelt in an indexed column, whatever the letter case that it was typed in.

An index on lower case would slow every order. So this walks the column's own index, which is in
byte order, a letter at a time. It keeps only the beginnings that some stored value has.
"""

import re

from sqlalchemy import Column, Connection, text

from sor_hub.fix.codec import wire_text

MAX_SPELLINGS = 20
_MAX_CHARS = 128  # No stored identifier is longer.

_WALK = """
WITH RECURSIVE walk (start, steps) AS (
    SELECT CAST('' AS text) COLLATE "C", 0
    UNION ALL
    SELECT next, steps + 1 FROM walk, LATERAL (
        SELECT DISTINCT start || piece AS next FROM unnest(ARRAY[
            (CAST(:lowers AS text[]))[steps + 1], (CAST(:uppers AS text[]))[steps + 1]
        ]) AS piece WHERE piece IS NOT NULL
    ) AS choices
    WHERE starts_with(
        (SELECT {column} FROM {table} WHERE {column} >= next {where} ORDER BY 1 LIMIT 1), next
    )
)
SELECT start FROM walk WHERE steps = :steps
    AND (SELECT true FROM {table} WHERE {column} = start {where} LIMIT 1) LIMIT :most
"""


def spellings(typed: str) -> list[str]:
    """What was typed may have come over FIX as Latin-1 or as UTF-8."""
    return list(dict.fromkeys((typed, wire_text(typed))))


def in_any_case(connection: Connection, column: Column[str], typed: str) -> list[str]:
    """The column's values that differ from `typed` at most in the case of the letters A to Z."""
    if len(typed) > _MAX_CHARS or not re.search("[A-Za-z]", typed):
        return []
    partial = (
        index.dialect_options["postgresql"]["where"]
        for index in column.table.indexes
        if index.expressions[0] is column
    )
    where = "".join(f"AND {condition}" for condition in partial if condition is not None)
    query = text(_WALK.format(column=column.name, table=column.table.name, where=where))
    found: list[str] = []
    for spelling in spellings(typed):
        pieces = [each.encode() for each in re.findall("[A-Za-z][^A-Za-z]*|[^A-Za-z]+", spelling)]
        values = {
            "lowers": [piece.lower().decode() for piece in pieces],
            "uppers": [piece.upper().decode() for piece in pieces],
            "steps": len(pieces),
            "most": MAX_SPELLINGS,
        }
        found += connection.scalars(query, values)
    return found
