"""Reads the operator's settings from `cosmotap.toml` in the home, overridden by `COSMOTAP_<KEY>` variables."""

import difflib
import os
import re
import secrets
import tempfile
import tomllib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, IPvAnyNetwork, ValidationError, field_validator

from tapservice.errors import CosmotapError

PREFIX = "COSMOTAP_"
MAX_FORM_BYTES = 8_000_000
# These keys' values may hold passwords, so an error message describes their format and does not repeat them.
_SECRET_FORMATS = {
    "replica_urls": "postgresql://USER:PASSWORD@HOST/DATABASE for each replica",
    "shard_urls": "NAME=URL for each shard, with distinct names such as east_2, and postgresql:// URLs",
    "results_url": "a folder, or s3://BUCKET/PREFIX with its keys in s3_access_key and s3_secret_key",
    "parquet_dir": "a folder that every machine of the service mounts, and not a URL",
    "mail_url": "smtp://, smtps:// or smtp+starttls://, then USER:PASSWORD@HOST:PORT, with signs such as / as %2F",
}
_PLAIN_FORMATS = {
    "publisher": "your institution's name on one line, such as Example Observatory",
    "contact_email": "one address and no name, such as data@example.org",
    "ivo_authority": "three or more letters, digits, dots and dashes and no slash, such as org.example.sims",
}
_REGISTRY_SETTINGS = ("publisher", "contact_email", "ivo_authority", "public_url")

PostgresUrl = Annotated[str, Field(pattern=r"^postgres(ql)?://")]
ShardName = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,39}$")]


class Config(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    home: Path
    database_url: str = ""
    reader_url: str = ""
    replica_urls: tuple[PostgresUrl, ...] = ()
    shard_urls: tuple[tuple[ShardName, PostgresUrl], ...] = ()
    redis_url: str = ""
    secret_key: str = ""
    title: str = "cosmotap"
    public_url: str = Field(default="", pattern=r"^(https?://[^/?#\s]+[^?#\s]*)?$")
    proxies: int = Field(default=0, ge=0)
    results_url: str = Field(default="", pattern=r"^(s3://[^/:@]+(/.*)?|[^:]*|/.*)$")
    s3_endpoint: str = Field(default="", pattern=r"^(https?://.+)?$")
    s3_region: str = ""
    s3_access_key: str = ""
    s3_secret_key: str = ""
    log_format: Literal["plain", "json"] = "plain"
    metrics_token: str = ""
    registration: Literal["open", "approval", "closed"] = "approval"
    mail_url: str = Field(default="", pattern=r"^((smtp|smtps|smtp\+starttls)://.+)?$")
    mail_from: str = "cosmotap@localhost"
    memory_mb: int = Field(default=1024, ge=16)
    sync_seconds: float = Field(default=60, gt=0)
    async_seconds: float = Field(default=3600, gt=0)
    max_rows: int = Field(default=0, ge=0)
    results_mb: float = Field(default=20_000, ge=0)
    mydb_mb: float = Field(default=1000, ge=0)
    query_temp_mb: int = Field(default=20_000, ge=1)
    query_slots: int = Field(default=32, ge=2)
    retention_days: float = Field(default=7, gt=0)
    upload_mb: float = Field(default=200, gt=0)
    upload_seconds: float = Field(default=60, gt=0)
    upload_networks: tuple[IPvAnyNetwork, ...] = ()
    send_seconds: float = Field(default=60, gt=0)
    heartbeat_seconds: float = Field(default=20, ge=1)
    web_processes: int = Field(default=2, ge=1)
    workers: int = Field(default=4, ge=1)
    parquet_dir: str = Field(default="", pattern=r"^([^:]*|/.*)$")
    scan_memory_mb: int | None = Field(default=None, ge=256)
    trash_days: float = Field(default=3, ge=0, le=36_500)
    publisher: str = Field(default="", pattern=r"^[^\x00-\x1f\x7f]*$")
    contact_email: str = Field(default="", pattern=r"^([^\x00-\x20@<>:,]+@([\w-]+\.)+[\w-]+)?$")
    ivo_authority: str = Field(default="", pattern=r"^([A-Za-z0-9][A-Za-z0-9._~-]{2,254})?$")

    @field_validator("publisher", "contact_email", mode="before")
    @classmethod
    def _strip(cls, value: Any) -> Any:
        return value.strip() if isinstance(value, str) else value

    @field_validator("ivo_authority", mode="before")
    @classmethod
    def _bare_authority(cls, value: Any) -> Any:
        return re.sub(r"(?i)^ivo://([^/]+)/?$", r"\1", value.strip()) if isinstance(value, str) else value

    @field_validator("upload_networks", mode="before")
    @classmethod
    def _split_list(cls, value: Any) -> Any:
        return value.replace(",", " ").split() if isinstance(value, str) else value

    @field_validator("replica_urls", mode="before")
    @classmethod
    def _split_urls(cls, value: Any) -> Any:
        return value.split() if isinstance(value, str) else value  # a URL may hold commas

    @field_validator("shard_urls", mode="before")
    @classmethod
    def _pair_urls(cls, value: Any) -> Any:
        if isinstance(value, str):
            return [each.partition("=")[::2] for each in value.split()]
        return list(value.items()) if isinstance(value, dict) else value

    @field_validator("shard_urls")
    @classmethod
    def _has_distinct_names(cls, pairs: tuple[tuple[str, str], ...]) -> tuple[tuple[str, str], ...]:
        if len(dict(pairs)) < len(pairs):
            raise ValueError("a name is repeated")
        return pairs

    @field_validator("public_url", "mail_url")
    @classmethod
    def _has_valid_port(cls, url: str) -> str:
        _ = urlsplit(url).port  # raises ValueError
        return url

    @property
    def shards(self) -> dict[str, str]:
        return dict(self.shard_urls)

    @property
    def missing_for_registry(self) -> list[str]:
        return [key for key in _REGISTRY_SETTINGS if not getattr(self, key)]

    @property
    def has_registry(self) -> bool:
        return not self.missing_for_registry

    @property
    def results_are_in_s3(self) -> bool:
        return self.results_url.startswith("s3://")

    @property
    def results_location(self) -> str:
        """The bucket or folder of results. A relative one is in the home, whichever folder a command is run in."""
        return self.results_url if self.results_are_in_s3 else str(self.home / (self.results_url or "results"))

    @property
    def parquet_folder(self) -> Path | None:
        """The folder of Parquet tables. With an outside database, only the operator knows one that all machines see."""
        if self.database_url and not self.parquet_dir:
            return None
        return self.home / os.path.expanduser(self.parquet_dir or "parquet")  # noqa: PTH111 (Path raises on an unknown user)

    @property
    def upload_bytes(self) -> int:
        return int(self.upload_mb * 1e6)

    @property
    def upload_unpacked_bytes(self) -> int:
        return 5 * self.upload_bytes

    @property
    def request_bytes(self) -> int:
        """The largest request: the uploads, and some room for the parameters beside them."""
        return self.upload_bytes + MAX_FORM_BYTES

    def folder(self, name: str) -> Path:
        """Return a folder in the home that only this user can enter, made if need be."""
        path = self.home / name
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path


def default_home() -> Path:
    if os.geteuid() == 0:
        return Path("/var/lib/cosmotap")
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "cosmotap"


def read_config() -> Config:
    home = Path(os.environ.get(f"{PREFIX}HOME") or default_home()).expanduser().absolute()
    file = home / "cosmotap.toml"
    overrides = {key: os.environ[name] for key in Config.model_fields if os.environ.get(name := PREFIX + key.upper())}
    try:
        return Config(**{**_read_toml(file), **overrides, "home": home})
    except ValidationError as error:
        messages = dict.fromkeys(_explain(each, file, overrides) for each in error.errors())
        raise CosmotapError("\n".join(messages)) from None


get_config = cache(read_config)


def secret_key(config: Config) -> str:
    """Return the configured key, else the home's own, which is made on first use."""
    if config.secret_key:
        return config.secret_key
    file = config.home / "secret_key"
    try:
        if not file.exists():
            config.home.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile("w", dir=config.home) as draft, suppress(FileExistsError):
                draft.write(secrets.token_urlsafe(48))
                draft.flush()
                os.fsync(draft.fileno())
                os.link(draft.name, file)  # fails if a command started beside us got there first
        return file.read_text().strip()
    except OSError as error:
        raise CosmotapError(
            f"The home {config.home} cannot be used: {error.strerror}. Set {PREFIX}HOME to a folder of your own."
        ) from None


def _read_toml(file: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(file.read_text(encoding="utf-8-sig"))
    except FileNotFoundError:
        return {}
    except (OSError, ValueError) as error:
        raise CosmotapError(
            f"{file} cannot be read: {error}. Mend it, or set {PREFIX}HOME to another folder."
        ) from None


def _explain(problem: Any, file: Path, overrides: dict[str, str]) -> str:
    key = str(problem["loc"][0])
    if problem["type"] == "extra_forbidden":
        nearest = difflib.get_close_matches(key, Config.model_fields, n=1)
        hint = f"Did you mean {nearest[0]}?" if nearest else f"The keys are {', '.join(Config.model_fields)}."
        return f"{file}: there is no key {key}. {hint}"
    source = PREFIX + key.upper() if key in overrides else f"{file}, key {key}"
    if key in _SECRET_FORMATS:
        return f"{source}: give {_SECRET_FORMATS[key]}."
    if key in _PLAIN_FORMATS:
        return f"{source}: give {_PLAIN_FORMATS[key]}. It is {problem['input']!r}."
    return f"{source}: {problem['msg']}, but it is {problem['input']!r}."
