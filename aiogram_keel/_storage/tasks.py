"""Starts the bot's own bookkeeping as a task that belongs to no update."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from contextvars import Context
from typing import Any, TypeVar

from .._project import get_logger
from .outages import DatabaseAway

logger = get_logger("storage.tasks")
T = TypeVar("T")

running: set[asyncio.Task[Any]] = set()  # the event loop holds its tasks only weakly


def in_background(work: Coroutine[Any, Any, T], is_awaited: bool = False) -> asyncio.Task[T]:
    """Its error is logged, unless the caller is sure to await it."""
    task = asyncio.create_task(work, context=Context())
    running.add(task)
    task.add_done_callback(running.discard)
    if not is_awaited:
        task.add_done_callback(log_error)
    return task


async def to_its_end(
    work: Coroutine[Any, Any, T], hurry: Callable[[], Awaitable[object]] | None = None
) -> T:
    """If the caller is cancelled, the work still ends first.

    `hurry` is called until it does, as SQLite ignores an interrupt before a statement has begun.
    """
    task = asyncio.create_task(work)
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        task.add_done_callback(lambda _: task.cancelled() or task.exception())  # nobody wants it
        while hurry and not task.done():
            with suppress(asyncio.CancelledError):
                await hurry()
                await asyncio.wait([task], timeout=0.02)
        await asyncio.wait([task])
        raise


def log_error(task: asyncio.Task[Any]) -> None:
    if not task.cancelled() and (error := task.exception()):
        name = getattr(task.get_coro(), "__qualname__", "A task")
        if isinstance(error, DatabaseAway):
            logger.warning("%s must wait; %s", name, error)
        else:
            logger.error("%s failed in the background", name, exc_info=error)
