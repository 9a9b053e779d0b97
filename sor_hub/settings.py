"""An instance's own settings, from the environment: who it is and where the services are."""

import os
import socket
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, IPvAnyNetwork, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from sor_hub.model.errors import HubError

Port = Annotated[int, Field(ge=1, le=65535)]
Partition = Annotated[int, Field(ge=1, lt=2**31)]


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="SOR_", env_ignore_empty=True, frozen=True)

    database_url: str | None = None
    redis_url: str | None = None
    fix_host: str = "127.0.0.1"
    fix_port: Port = 9878
    fix_tls_cert: Path | None = None
    fix_tls_key: Path | None = None
    fix_tls_client_ca: Path | None = None
    fix_proxies: Annotated[tuple[IPvAnyNetwork, ...], NoDecode] = ()
    http_host: str = "127.0.0.1"
    http_port: Port = 8080
    http_tls_cert: Path | None = None
    http_tls_key: Path | None = None
    metrics_host: str = "127.0.0.1"
    metrics_port: Port | None = None
    instance: str = Field(default_factory=lambda: f"{socket.gethostname()}-{os.getpid()}")
    partitions: Annotated[tuple[Partition, ...], NoDecode, Field(min_length=1)] = (1,)
    admin_token: SecretStr | None = None
    smtp_url: str | None = None
    plugin_path: str | None = None
    archive_dir: Path | None = None

    @field_validator("partitions", "fix_proxies", mode="before")
    @classmethod
    def _split_list(cls, value: Any) -> Any:
        return value.replace(",", " ").split() if isinstance(value, str) else value

    @property
    def pair(self) -> int:
        """A pair is known by its lowest partition."""
        return min(self.partitions)


def read_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        faults: dict[str, str] = {}
        for fault in error.errors():  # a variable's later faults only follow from its first
            faults.setdefault(f"SOR_{str(fault['loc'][0]).upper()}", fault["msg"])
        raise HubError("; ".join(f"{name}: {why}" for name, why in faults.items())) from error


def misspelt_variables() -> dict[str, str]:
    """The variables that are nearly a setting, each with the setting that it resembles."""
    known = [name.upper() for name in Settings.model_fields]
    given = {name: name[4:] for name in sorted(os.environ) if name.startswith("SOR_")}
    return {
        name: f"SOR_{close[0]}"
        for name, rest in given.items()
        if rest.upper() not in known and (close := get_close_matches(rest, known, 1, 0.85))
    }
