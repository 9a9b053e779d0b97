"""The configuration and its versions."""

from sqlalchemy import ForeignKeyConstraint, Integer, LargeBinary, Table, Text, func

from sor_hub.store.tables.base import Moment, key, metadata, required

# A table of reference data, packed and stored once under its SHA-256, however many versions use it.
reference_data = Table(
    "reference_data",
    metadata,
    key("digest", Text),
    required("content", LargeBinary),
)

# `document` is JSON, without the reference data. `instruments` and `entitlements` are digests.
# `written` is a fingerprint of the entries that a document may list without changing either.
config_versions = Table(
    "config_versions",
    metadata,
    key("version", Integer),
    required("at", Moment, server_default=func.clock_timestamp()),
    required("author", Text),
    required("comment", Text),
    required("summary", Text),
    required("diff", Text),
    required("document", Text),
    required("instruments", Text),
    required("entitlements", Text),
    required("written", Text),
    ForeignKeyConstraint(["instruments"], ["reference_data.digest"]),
    ForeignKeyConstraint(["entitlements"], ["reference_data.digest"]),
)

# One row: the file that the hub is started with, as it was when it was last applied.
config_file = Table(
    "config_file",
    metadata,
    key("id", Integer),
    required("path", LargeBinary),
    required("digest", Text),
)
