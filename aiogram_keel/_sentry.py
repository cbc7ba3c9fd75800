"""If an owner has set up sentry-sdk, failed work goes there with its update's id and no secret."""

import sys
from collections.abc import Callable
from typing import Any

from structlog.contextvars import get_contextvars

redactors: list[Callable[[str], str]] = []


def prepare(redact: Callable[[str], str]) -> None:
    """Sentry reads log records and the URLs of calls itself, past the log's own redaction."""
    if (sentry := sys.modules.get("sentry_sdk")) and hasattr(sentry, "get_global_scope"):
        if not redactors:
            sentry.get_global_scope().add_event_processor(finish)
        redactors[:], options = [redact], sentry.get_client().options
        for name in {"before_send_span", "before_send_log"} & options.keys():  # they are no events
            if not isinstance(options[name], Hiding):
                options[name] = Hiding(options[name])


class Hiding:
    def __init__(self, owners: Callable[[Any, Any], Any] | None) -> None:
        self.owners = owners

    def __call__(self, item: Any, hint: object) -> Any:
        return hidden(self.owners(item, hint) if self.owners else item, depth=16)


def report(error: BaseException) -> None:
    """Sentry drops it if the log has just given it the same error."""
    if redactors:
        sys.modules["sentry_sdk"].capture_exception(error)


def finish(event: Any, _hint: object) -> Any:
    if (update_id := get_contextvars().get("update_id")) is not None:
        event.setdefault("tags", {})["update_id"] = str(update_id)
    return hidden(event, depth=16)


def hidden(value: Any, depth: int) -> Any:
    if depth and isinstance(value, dict):
        return {key: hidden(each, depth - 1) for key, each in value.items()}
    if depth and isinstance(value, list | tuple):
        return [hidden(each, depth - 1) for each in value]
    text = value if isinstance(value, str) else f"{value} {value!r}"
    safe = redactors[0](text)
    return value if safe == text else safe
