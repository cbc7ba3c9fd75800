"""The settings of a bot that has only changed one line: its arguments, and then KEEL_NAME."""

import difflib
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from sqlalchemy import URL

from .._errors import SetupError
from .envfile import clean
from .model import Settings

PREFIX = "KEEL_"
# The rest are the owner's affair: the token, the way to Telegram, the texts and the logs.
NAMES = (
    *("admin_ids", "alerts", "albums_at_once", "database_url", "drop_pending_updates"),
    *("foreign_keys", "fsm_days", "handler_timeout", "host", "keep_failed_days", "metrics_port"),
    *("port", "redis_url", "stop_timeout", "timezone", "webhook_reply", "webhook_secret"),
    *("webhook_url", "keep_logged_errors"),
)
DEFAULTS = {"database_url": "sqlite:///keel.db", "albums_at_once": "true"}


def given_values(arguments: Mapping[str, Any]) -> dict[str, str]:
    """As text, which is how every setting is read."""
    for name in arguments.keys() - NAMES:
        if name in Settings.model_fields:
            raise SetupError(f"Keel takes no {name}: it stays as your own code has it. Remove it.")
        near = difflib.get_close_matches(name.lower(), (*NAMES, "sessions", "metadata"), 1)
        cure = f"Did you mean {near[0]}?" if near else "Data for handlers goes to serve()."
        raise SetupError(f"Keel has no setting {name}. {cure}")
    for key in (key for key in os.environ if key.startswith(PREFIX)):
        name = key.removeprefix(PREFIX).lower()
        if name not in NAMES and (near := difflib.get_close_matches(name, NAMES, 1, 0.8)):
            raise SetupError(f"{key} is no setting. Did you mean {PREFIX}{near[0].upper()}?")
    found = {name: clean(os.environ.get(PREFIX + name.upper())) for name in NAMES}
    found |= {name: as_text(value) for name, value in arguments.items() if value is not None}
    return {name: value for name, value in found.items() if value}


def as_text(value: object) -> str:
    if isinstance(value, URL):
        return value.render_as_string(hide_password=False)
    if isinstance(value, Collection) and not isinstance(value, str):
        return ",".join(map(str, value))
    return str(value)


def with_defaults(given: Mapping[str, str]) -> dict[str, str]:
    """A SQLite file stays where it is, even if the bot changes its working directory."""
    values = DEFAULTS | dict(given)
    if file := re.fullmatch(r"(?i)sqlite(?:\+\w+)?:///([^:?][^?]*)", values["database_url"]):
        values["database_url"] = f"sqlite:///{Path(file[1]).absolute()}"
    return values


def reworded(line: str, arguments: Collection[str] = ()) -> str:
    """Name each setting as this owner has given it."""

    def rename(found: re.Match[str]) -> str:
        name = found[0].lower()
        is_a_variable = PREFIX + found[0] in os.environ and name not in arguments
        return PREFIX + found[0] if is_a_variable else name

    line, at, own = line.partition(". At ")  # what follows is the owner's own error
    line = line.replace("BOT_TOKEN", "The bot's token").replace("/start shows yours", "")
    return re.sub(rf"\b({'|'.join(NAMES).upper()})\b", rename, line.replace("; .", ".")) + at + own
