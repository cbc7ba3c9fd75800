"""Logging: text or JSON, with the update id on each line and no secret on any."""

import logging
import re
from collections.abc import Callable

import structlog
from structlog.typing import EventDict, Processor

from ._settings.model import Settings


def create_redactor(settings: Settings) -> Callable[[str], str]:
    longest_first = sorted(settings.secrets(), key=len, reverse=True)
    pattern = re.compile("|".join(map(re.escape, longest_first)))
    return lambda text: pattern.sub("***", text)


def setup_logging(settings: Settings) -> None:
    redact = create_redactor(settings)

    def hide_secrets(_logger: object, _method: str, line: EventDict) -> EventDict:
        return {key: redact(v) if isinstance(v, str) else v for key, v in line.items()}

    render: Processor = structlog.processors.JSONRenderer()
    if settings.log_format == "text":
        render = structlog.dev.ConsoleRenderer(
            colors=False, pad_event_to=0, exception_formatter=structlog.dev.plain_traceback
        )
    steps: list[Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.stdlib.add_log_level,
        structlog.stdlib.add_logger_name,
        structlog.processors.TimeStamper(fmt="iso"),
        structlog.processors.format_exc_info,
        structlog.stdlib.ProcessorFormatter.remove_processors_meta,
    ]
    handler = logging.StreamHandler()
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(processors=[*steps, hide_secrets, render])
    )
    logging.basicConfig(level=settings.log_level, handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # the report of a failed log call would skip the redaction
    if settings.log_level == "INFO":
        for chatty in ("aiogram.event", "alembic"):
            logging.getLogger(chatty).setLevel(logging.WARNING)
