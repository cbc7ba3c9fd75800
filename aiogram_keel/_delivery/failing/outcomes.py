"""Names the ways in which an update can end, and says each in the log."""

import logging

from aiogram.exceptions import TelegramAPIError, TelegramUnauthorizedError

from ..._errors import HandlerTimeout, Interrupted, one_line
from ..._project import get_logger
from ..calls.retries import is_passing
from ..running.run import Run
from ..running.targets import Target

logger = get_logger("transport.outcomes")
end_logger = get_logger("transport.updates")


class GivenUp(Exception):
    """An update's own query keeps failing, although the database is there."""


class KeptCrashing(Interrupted):
    """The update has ended the process again and again."""


class NothingStored(Exception):
    """A payment has ended with no error, and with no effect."""


def outcome_of(error: BaseException) -> str:
    if isinstance(error, HandlerTimeout):
        return "timed_out"
    if isinstance(error, GivenUp | KeptCrashing | TelegramUnauthorizedError) or is_passing(error):
        return "given_up"
    if isinstance(error, Interrupted):
        return "interrupted"
    return "refused" if isinstance(error, TelegramAPIError) else "failed"


def log_ruling(run: Run, outcome: str, error: Exception) -> None:
    """What the machinery has decided is logged whether or not an error handler takes it."""
    if outcome in ("given_up", "timed_out", "interrupted"):
        what = "interrupted" if outcome == "interrupted" else "given up"
        logger.error("%s %s: %s", run.label, what, one_line(error))


def log_second_failure(run: Run, failure: BaseException) -> None:
    trace = None if isinstance(failure, TelegramAPIError) else failure
    what = f"failed, and so did its error handler: {one_line(failure)}"
    logger.error("%s %s", run.label, what, exc_info=trace)


def log_failure(run: Run, outcome: str, error: Exception, is_taken: bool) -> None:
    if outcome == "refused" and not is_taken:
        logger.warning("%s got a refusal: %s", run.label, one_line(error))
    elif outcome == "failed" and not is_taken:
        logger.error("%s failed, with no error handler to take it", run.label, exc_info=error)
    elif outcome == "failed" and run.event:
        logger.info("%s failed: an error handler took %s", run.label, type(error).__name__)


def log_end(run: Run, target: Target, outcome: str, seconds: float) -> None:
    """The one line of each update: who, what and how it ended, and never its text."""
    if not end_logger.isEnabledFor(logging.INFO):
        return
    kind, chat_id, sender_id, _ = target.facts
    is_unheard = run.drop_reason == "no_handler" and outcome == "done" and not target.retry
    is_chatter = is_unheard and kind.endswith("message") and (chat_id or 0) < 0
    level = logging.DEBUG if is_chatter or kind == "job" else logging.INFO
    if not end_logger.isEnabledFor(level):
        return
    if run.handler or outcome != "done":
        who = f"handler={run.handler or '-'}"
    else:
        who = "dropped=middleware"
    who = f"dropped={run.drop_reason}" if run.drop_reason and not run.handler else who
    end_logger.log(
        level,
        "%s ended: outcome=%s type=%s chat=%s sender=%s %s ms=%.0f%s",
        *(run.label, outcome, kind, chat_id, sender_id, who, seconds * 1000),
        " retry=true" if target.retry else "",
    )
