"""Logging: text or JSON, with the update id on each line and no secret on any."""

import json
import logging
import re
from collections.abc import Callable
from datetime import UTC, datetime

from structlog.contextvars import get_contextvars

from ._settings.model import Settings


def create_redactor(settings: Settings) -> Callable[[str], str]:
    longest_first = sorted(settings.secrets(), key=len, reverse=True)
    pattern = re.compile("|".join(map(re.escape, longest_first)))
    return lambda text: pattern.sub("***", text)


class Formatter(logging.Formatter):
    """Each update has a line, and structlog's own formatter would double the cost of that."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.redact, self.is_json = create_redactor(settings), settings.log_format == "json"

    def format(self, record: logging.LogRecord) -> str:
        at = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="microseconds")
        at, level = at.replace("+00:00", "Z"), record.levelname.lower()
        given = record.msg if isinstance(record.msg, dict) and "event" in record.msg else None
        more = get_contextvars() | (given or {"event": record.getMessage()})  # as structlog sends
        more = {key: self.redact(v) if isinstance(v, str) else v for key, v in more.items()}
        event = more.pop("event")
        ends = {"stack": self.redact(record.stack_info)} if record.stack_info else {}
        if record.exc_info:
            ends["exception"] = self.redact(self.formatException(record.exc_info))
        if self.is_json:
            line = {"event": event, **more, "level": level, "logger": record.name, "timestamp": at}
            return json.dumps(line | ends, default=lambda value: self.redact(repr(value)))
        pairs = self.redact("".join([f" {key}={as_text(more[key])}" for key in sorted(more)]))
        return "\n".join([f"{at} [{level:9}] {event} [{record.name}]{pairs}", *ends.values()])


def as_text(value: object) -> str:
    return value if isinstance(value, str) and re.fullmatch(r"[^\s=\"']+", value) else repr(value)


def setup_logging(settings: Settings) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(Formatter(settings))
    logging.basicConfig(level=settings.log_level, handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # the report of a failed log call would skip the redaction
    if settings.log_level == "INFO":
        for chatty in ("aiogram.event", "alembic"):
            logging.getLogger(chatty).setLevel(logging.WARNING)
