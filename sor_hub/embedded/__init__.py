"""PostgreSQL and Valkey under the data directory, for a hub that was given no URLs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sor_hub.embedded.files import lock_data_dir
from sor_hub.embedded.postgres import EmbeddedPostgres
from sor_hub.embedded.valkey import EmbeddedValkey
from sor_hub.settings import Settings

__all__ = ["EmbeddedPostgres", "EmbeddedValkey", "lock_data_dir", "postgres_in", "with_services"]


def postgres_in(data_dir: Path) -> EmbeddedPostgres:
    return EmbeddedPostgres(data_dir / "postgres")


@contextmanager
def with_services(settings: Settings, data_dir: Path) -> Iterator[Settings]:
    """Runs whichever server has no URL set, and yields settings that have both."""
    with ExitStack() as servers:
        urls = {}
        if settings.database_url is None:
            urls["database_url"] = servers.enter_context(postgres_in(data_dir)).url
        if settings.redis_url is None:
            urls["redis_url"] = servers.enter_context(EmbeddedValkey(data_dir / "valkey")).url
        yield settings.model_copy(update=urls)
