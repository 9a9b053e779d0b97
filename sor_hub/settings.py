"""An instance's own settings, from the environment: who it is and where the services are."""

import os
import socket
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
        faults = (f"SOR_{str(e['loc'][0]).upper()}: {e['msg']}" for e in error.errors())
        raise HubError("; ".join(faults)) from error
