"""Starts the bot's own bookkeeping as a task that belongs to no update."""

import asyncio
from collections.abc import Coroutine
from contextvars import Context
from typing import Any, TypeVar

T = TypeVar("T")

running: set[asyncio.Task[Any]] = set()  # the event loop holds its tasks only weakly


def in_background(work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
    """Whoever awaits the task gets its error. If nobody does, the error is dropped."""
    task = asyncio.create_task(work, context=Context())
    running.add(task)
    task.add_done_callback(forget)
    return task


def forget(task: asyncio.Task[Any]) -> None:
    running.discard(task)
    if not task.cancelled():
        task.exception()
