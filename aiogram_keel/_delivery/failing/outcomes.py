"""Names the ways in which an update can end badly, and says each in the log."""

from aiogram.exceptions import TelegramAPIError, TelegramUnauthorizedError

from aiogram_keel._delivery.calls.retries import is_passing
from aiogram_keel._delivery.running.run import Run
from aiogram_keel._errors import HandlerTimeout, Interrupted, one_line
from aiogram_keel._project import get_logger

logger = get_logger("transport.outcomes")


class GivenUp(Exception):
    """An update's own query keeps failing, although the database is there."""


class KeptCrashing(Interrupted):
    """The update has ended the process again and again."""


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
