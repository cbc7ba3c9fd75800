"""What must happen around a call to Telegram, so that a wait holds no lock and loses no message."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from aiogram.methods import TelegramMethod

from ..._errors import one_line
from ..._project import get_logger
from ..._storage.sql.lazy import LazyConnection, latest
from ..._storage.work import Work, current_work
from ..._timings import Timings
from ..api.methods import is_once_only
from ..running.run import MESSAGES, Run, current_run

logger = get_logger("transport.waiting")

LONGEST_IN_A_ROUTE = 5  # seconds that a route's call waits with uncommitted writes


async def before_call(run: Run, method: TelegramMethod[Any]) -> None:
    """A mark is stored before anyone can see what it stands for."""
    run.on_call(method)
    if run.messages >= MESSAGES and run.can_be_marked and not run.tracker.mark:
        run.leave_mark()
        if run.db.database.permits.exclusive and run.db.locked_for and await may_commit_early(run):
            await commit_early(run, "has sent ten messages")
    if run.tracker.mark:
        await run.tracker.save()


async def before_try(run: Run, method: TelegramMethod[Any]) -> None:
    """From now on, no other process may make this call, or run the code that makes it."""
    if is_once_only(method):
        run.leave_mark(has_spent=True)
        await run.tracker.on_try(method)


async def after_call(run: Run, method: TelegramMethod[Any]) -> None:
    """The call is no longer waiting, unless the bot is stopping in the middle of it."""
    if not run.is_abandoned and run.tracker.forget_call(method):
        await run.tracker.save()


async def wait(
    seconds: float,
    why: Exception,
    since: float,
    timings: Timings,
    method: TelegramMethod[Any] | None = None,
) -> None:
    """Sit out a pause, or raise `why`. The call first failed at `since`."""
    work, run, until = current_work(), current_run(), time.monotonic() + seconds
    is_worth_storing = run and method and not method.__api_method__.startswith("get")
    if work.is_working and await may_commit_early(work):
        if run and method and is_worth_storing:
            run.tracker.add_call(method)
        await commit_early(work, "must wait for Telegram")
    give_up_at = since + (LONGEST_IN_A_ROUTE if work.is_route else timings.longest_lock)
    if until > give_up_at and is_holding(work) and asyncio.current_task() is work.task:
        raise why  # nothing can change while it waits
    name = method.__api_method__ if method else "The download"
    logger.warning("%s again in %g s: %s", name, round(seconds, 3), one_line(why))
    while True:
        if run and method and is_worth_storing:
            await run.tracker.on_waiting(method, is_stored=not is_unsettled(work))
        holding = is_holding(work)
        if holding and (time.monotonic() > give_up_at or await is_in_the_way(work, timings)):
            raise why
        if (left := until - time.monotonic()) <= 0:
            return
        step = min(left, 0.1 if holding else 1)
        await (run.sleep(step, wakes_at=until) if run else asyncio.sleep(step))


@contextmanager
def stored_at_a_stop(run: Run | None, method: TelegramMethod[Any]) -> Iterator[None]:
    """For a wait that is too common to be worth a commit of its own."""
    try:
        yield
    except asyncio.CancelledError:
        if run and run.is_abandoned and not is_unsettled(run):
            run.tracker.add_call(method)
        raise


def locking_connections(work: Work) -> set[LazyConnection]:
    """The transactions that hold locks while this call waits."""
    if work.is_patient:
        return set()
    own = latest.get(asyncio.current_task())
    return {*(work.locking if work.is_working else ()), *([own] if own else ())}


def is_holding(work: Work) -> bool:
    return bool(locking_connections(work) or (work.is_route and work.db.has_changes))


def is_unsettled(work: Work) -> bool:
    """Whether a stop would roll back something that the call may be announcing."""
    return work.is_working and bool(work.locking or work.db.has_changes or work.unit.blocks)


async def is_in_the_way(work: Work, timings: Timings) -> bool:
    waits = [await lazy.keeps_others_waiting() for lazy in locking_connections(work)]
    return max(waits, default=0) >= timings.others_patience


async def may_commit_early(work: Work) -> bool:
    """Only the transaction that the machinery has opened, and only from the handler's own task."""
    unit = work.unit
    await unit.find_out()
    if work.is_route or asyncio.current_task() is not work.task or work.locking - {unit.lazy}:
        return False
    may_commit = unit.has_changes and unit.can_commit
    return may_commit and (not unit.lazy or await unit.lazy.may_commit_early())


async def commit_early(work: Work, why: str) -> None:
    result = "so its writes so far are committed. A later failure cannot undo them."
    logger.warning("%s %s, %s", work.name, why, result)
    await work.commit_early()
