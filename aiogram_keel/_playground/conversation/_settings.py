"""Which of the real settings a simulated bot follows."""

import os
import sys
from pathlib import Path

from ..._delivery.app import load_app
from ..._errors import SetupError
from ..._project import project
from ..._settings.adopted import with_defaults
from ..._settings.envfile import read_file
from ..._settings.model import read_raw

# The real token, servers and data stay out. Any setting that is not listed is a fork's own.
NOT_FOLLOWED = {
    *("bot_token", "host", "port", "metrics_port", "webhook_url", "webhook_secret", "proxy_url"),
    *("database_url", "redis_url", "telegram_api_url", "telegram_api_local", "ssl_cert_file"),
    *("drop_pending_updates", "log_level", "log_format", "low_memory", "handler_timeout"),
    *("stop_timeout", "webhook_reply"),
    *("admin_ids", "timezone", "default_language"),
}


def is_followed(name: str) -> bool:
    return name not in NOT_FOLLOWED and name not in project().fixed_settings


def followed_settings(env_file: Path | None = None) -> dict[str, str]:
    """PARSE_MODE, ALERTS and a fork's own, from the environment and .env. Or else an app's."""
    if project().app:
        given = with_defaults(load_app().values).items()
        return {"alerts": "true"} | {n: v for n, v in given if is_followed(n) or n == "timezone"}
    try:
        found = read_raw(env_file)
    except SetupError as error:
        if env_file:
            raise
        print(f"Warning: .env is not followed. {error}", file=sys.stderr)
        found = read_raw(Path(os.devnull))
    followed = {name: value for name, value in found.items() if is_followed(name)}
    return {"alerts": "true"} | followed


def settings_for_tests() -> dict[str, str]:
    """PARSE_MODE as the bot has it, and a fork's own settings from tests/settings.env alone."""
    if project().app:
        return followed_settings() | {"alerts": "false"}
    real = {
        name: v for name, v in followed_settings(_existing(".env")).items() if name == "parse_mode"
    }
    path = _existing("tests/settings.env")
    real["alerts"] = "false"
    return real | {name.lower(): v for name, v in (read_file(path) if path else {}).items() if v}


def _existing(name: str) -> Path | None:
    path = project().root / name
    return path if path.is_file() else None
