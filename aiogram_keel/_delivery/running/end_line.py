"""The one log line of each update: who, what and how it ended, and never its text."""

import logging

from aiogram_keel._delivery.running.run import Run
from aiogram_keel._delivery.running.targets import Target
from aiogram_keel._project import get_logger

logger = get_logger("transport.updates")


def log_end(run: Run, target: Target, outcome: str, seconds: float) -> None:
    if not logger.isEnabledFor(logging.INFO):
        return
    kind, chat_id, sender_id, _ = target.facts
    is_unheard = run.drop_reason == "no_handler" and outcome == "done" and not target.retry
    is_chatter = is_unheard and kind.endswith("message") and (chat_id or 0) < 0
    level = logging.DEBUG if is_chatter or kind == "job" else logging.INFO
    if not logger.isEnabledFor(level):
        return
    if run.handler or outcome != "done":
        who = f"handler={run.handler or '-'}"
    else:
        who = "dropped=middleware"
    who = f"dropped={run.drop_reason}" if run.drop_reason and not run.handler else who
    logger.log(
        level,
        "%s ended: outcome=%s type=%s chat=%s sender=%s %s ms=%.0f%s",
        *(run.label, outcome, kind, chat_id, sender_id, who, seconds * 1000),
        " retry=true" if target.retry else "",
    )
