"""An instance's own settings, from the environment: who it is and where the services are."""

import os
import re
import socket
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    Field,
    IPvAnyNetwork,
    SecretStr,
    ValidationError,
    field_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from sor_hub.model.errors import HubError

Port = Annotated[int, Field(ge=1, le=65535)]
Partition = Annotated[int, Field(ge=1, lt=2**31)]


def _prefix(given: str) -> str:
    prefix = f"/{given.strip('/')}".removesuffix("/")
    if not re.fullmatch(r"(/[A-Za-z0-9_~-][A-Za-z0-9._~-]*)*", prefix):
        raise ValueError("must be a path such as /sor, of letters, digits, dots and dashes")
    return prefix


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="SOR_", env_ignore_empty=True, frozen=True)

    database_url: str | None = Field(
        default=None, description="A `postgresql://` URL. If unset, the hub runs an embedded server"
    )
    redis_url: str | None = Field(
        default=None,
        description="The Redis that carries quotes. If unset, the hub runs an embedded server",
    )
    fix_host: str = Field(
        default="127.0.0.1", description="The address on which the hub accepts FIX sessions"
    )
    fix_port: Port = Field(default=9878, description="The port on which it accepts them")
    fix_tls_cert: Path | None = Field(
        default=None, description="The PEM certificate that puts that port under TLS"
    )
    fix_tls_key: Path | None = Field(default=None, description="Its unencrypted private key")
    fix_tls_client_ca: Path | None = Field(
        default=None, description="The authority that signs client certificates"
    )
    fix_proxies: Annotated[tuple[IPvAnyNetwork, ...], NoDecode] = Field(
        default=(), description="Networks of proxies that send a PROXY header, separated by commas"
    )
    http_host: str = Field(default="127.0.0.1", description="The address of the panel and the API")
    http_port: Port = Field(default=8080, description="Their port")
    http_tls_cert: Path | None = Field(
        default=None, description="The PEM certificate that puts them under TLS"
    )
    http_tls_key: Path | None = Field(
        default=None, description="Its private key, which may be the same file"
    )
    http_prefix: Annotated[str, AfterValidator(_prefix)] = Field(
        default="", description="The sub-path at which a proxy serves them, such as `/sor`"
    )
    metrics_host: str = Field(
        default="127.0.0.1", description="The address of the metrics and health checks"
    )
    metrics_port: Port | None = Field(
        default=None, description="Their port. If unset, they are not served"
    )
    instance: str = Field(
        default_factory=lambda: f"{socket.gethostname()}-{os.getpid()}",
        description="This instance's name. If unset, the host name and process id",
    )
    partitions: Annotated[tuple[Partition, ...], NoDecode, Field(min_length=1)] = Field(
        default=(1,), description="The partitions that its pair serves, separated by commas"
    )
    admin_token: SecretStr | None = Field(
        default=None,
        description="An admin's API token. If unset, the first start makes one and shows it once",
    )
    smtp_url: str | None = Field(
        default=None, description="The mail server, such as `smtp://127.0.0.1:2525`"
    )
    plugin_path: str | None = Field(
        default=None, description="Directories that hold plugin and profile files, separated by `:`"
    )
    archive_dir: Path | None = Field(
        default=None,
        description="Where old days are archived. If unset, `archive` under the data directory",
    )
    watchdog: bool = Field(
        default=True, description="Whether a frozen hub is ended once another has taken over"
    )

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
