"""Every setting: its type, its default as it would be written in .env, and the cure if wrong."""

import hmac
import re
from pathlib import Path
from typing import Any, Self, TypeVar, cast
from urllib.parse import unquote, urlsplit

from pydantic import BaseModel, ConfigDict, Field, SecretStr, ValidationError, model_validator

from .._errors import SetupError
from .._project import project, resolve
from . import values
from .envfile import read_values


def setting(default: Any, cure: str, **rules: Any) -> Any:
    """A default of `...` makes the setting required."""
    return Field(default, description=cure, **rules)


class Address(BaseModel):
    """Where the process listens. The demo reads this, and needs no token for it."""

    model_config = ConfigDict(frozen=True, validate_default=True, hide_input_in_errors=True)

    host: str = setting("127.0.0.1", "Use an address, such as 0.0.0.0.", pattern=r"^[\w.:%-]+$")
    port: values.Port | None = setting(None, "Use a number from 1 to 65535.")

    @property
    def listen_port(self) -> int:
        return self.port or 8080


class Settings(Address):
    bot_token: str = setting(
        ...,
        "Put the token from @BotFather in .env, or try the bot without one: python bot.py demo",
        pattern=r"^[1-9][0-9]{0,17}:[A-Za-z0-9_-]+$",
    )
    admin_ids: values.UserIds = setting("", "Use numbers, such as 111,777; /start shows yours.")
    timezone: values.Timezone = setting("UTC", "Use an IANA name, such as Europe/Berlin.")
    default_language: values.Language = setting("en", "Use a folder's name under locales/.")
    parse_mode: values.ParseMode = setting("none", "Use HTML or none.")
    handler_timeout: values.Seconds = setting(600, "Use a number of seconds, such as 600.")
    keep_failed_days: float = setting(14, "Use a number of days, or 0.", ge=0, le=36500)
    keep_logged_errors: bool = setting(True, "Use true or false.")
    albums_at_once: bool = setting(False, "Use true or false.")
    alerts: bool = setting(True, "Use true or false.")
    fsm_days: float | None = setting(None, "Use a number of days, such as 30.", gt=0, le=36500)
    foreign_keys: bool = setting(False, "Use true or false.")
    stop_timeout: float = setting(6, "Use a number of seconds, such as 6.", ge=0, le=86400)
    webhook_url: values.HttpUrl | None = setting(None, "Write it as https://example.org/telegram.")
    webhook_secret: str | None = setting(
        None, "Use 1 to 256 of A-Z, a-z, 0-9, _ and -.", pattern=r"^[A-Za-z0-9_-]{1,256}$"
    )
    webhook_reply: bool = setting(False, "Use true or false.")
    metrics_port: values.Port | None = setting(None, "Use a number from 1 to 65535.")
    database_url: values.DatabaseUrl = setting(
        "sqlite:///data/bot.db", "Use sqlite:///data/bot.db or postgresql://user:pass@host/name."
    )
    redis_url: values.RedisUrl | None = setting(None, "Write it as redis://host:6379/0.")
    drop_pending_updates: bool = setting(False, "Use true or false.")
    telegram_api_url: values.HttpUrl | None = setting(None, "Write it as http://localhost:8081.")
    telegram_api_local: bool = setting(False, "Use true or false.")
    ssl_cert_file: values.File | None = setting(None, "Use the path of a PEM file.")
    proxy_url: values.ProxyUrl | None = setting(None, "Use http://host:port or socks5://host:port.")
    log_level: values.LogLevel = setting("INFO", "Use DEBUG, INFO, WARNING or ERROR.")
    log_format: values.LogFormat = setting("text", "Use text or json.")
    low_memory: bool = setting(False, "Use true or false.")

    @model_validator(mode="after")
    def check_together(self) -> Self:
        problems = []
        if (self.port or self.webhook_url) and self.metrics_port == self.listen_port:
            problems.append("METRICS_PORT is the same as PORT. Give the metrics their own port.")
        # Telegram drops the old webhook before it rejects a new one. Other servers take any URL.
        if self.webhook_url and not self.telegram_api_url:
            url = urlsplit(self.webhook_url)
            if url.scheme != "https" or url.port not in (None, 443, 80, 88, 8443):
                problems.append("WEBHOOK_URL must be https://, on port 443, 80, 88 or 8443.")
        if self.telegram_api_local and not self.telegram_api_url:
            problems.append("TELEGRAM_API_LOCAL needs TELEGRAM_API_URL. Set that to your server.")
        if problems:
            raise SetupError(*problems)
        return self

    @property
    def bot_id(self) -> int:
        return int(self.bot_token.partition(":")[0])

    @property
    def secret_token(self) -> str:
        """What Telegram must show with each webhook request."""
        derived = hmac.digest(self.bot_token.encode(), b"webhook secret", "sha256")
        return self.webhook_secret or derived.hex()

    def secrets(self) -> set[str]:
        """What logs must hide: each *_TOKEN, *_SECRET, *_KEY and *_PASSWORD, also in URLs."""
        found = {self.secret_token, self.bot_token.partition(":")[2]}
        for name, value in self:
            if isinstance(value, SecretStr):
                found.add(value.get_secret_value())
            elif value and name.endswith(("_token", "_secret", "_key", "_password")):
                found.add(str(value))
            elif value and name.endswith("_url"):
                found.add(urlsplit(str(value)).password or "")
                found.update(re.findall(r"password=([^&]+)", str(value)))
        return (found | {unquote(secret) for secret in found}) - {""}

    def __repr_args__(self) -> list[tuple[str, Any]]:
        return []  # printing the settings must not print the token


Model = TypeVar("Model", bound=Address)


def settings_class() -> type[Settings]:
    """The project's, which may have settings of its own."""
    return cast(type[Settings], resolve(project().settings))


def load(model: type[Model], env_file: Path | None = None) -> Model:
    return validate(model, read_raw(env_file))


def read_raw(env_file: Path | None) -> dict[str, str]:
    found = read_values([name.upper() for name in settings_class().model_fields], env_file)
    return {name.lower(): value for name, value in found.items()}


def validate(model: type[Model], found: dict[str, str]) -> Model:
    try:
        return model.model_validate(found)
    except ValidationError as error:
        problems = {}
        for problem in error.errors():
            name = str(problem["loc"][0])
            fault = "is not set" if problem["type"] == "missing" else "is not valid"
            fault = problem.get("ctx", {}).get("error", fault)
            cure = model.model_fields[name].description or "Set it in .env."
            problems[name] = f"{name.upper()} {fault}. {cure}"
        raise SetupError(*problems.values()) from None
