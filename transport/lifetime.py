"""Starting and stopping: the event loop, signals, and jobs that repeat in the background."""

import asyncio
import logging
import os
import signal
import sys
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from typing import Any

from config.cli import STOP_SIGNALS
from storage.database import DatabaseAway

if sys.platform == "win32":
    from asyncio import new_event_loop
else:
    from uvloop import new_event_loop

logger = logging.getLogger(__name__)

STOP_WITHIN = 7.5  # seconds, even if a server hangs: `docker stop` kills after 10


def run_until_stopped(main: Coroutine[Any, Any, None]) -> None:
    """SIGTERM and Ctrl-C cancel `main`, once, so that its clean-up runs undisturbed."""
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        loop = runner.get_loop()
        task = loop.create_task(main)

        def stop(*_: object) -> None:
            for number in STOP_SIGNALS:
                signal.signal(number, signal.SIG_IGN)
            deadline = threading.Timer(STOP_WITHIN, os._exit, [0])
            deadline.daemon = True
            deadline.start()
            if not loop.is_closed():
                loop.call_soon_threadsafe(task.cancel)

        for number in STOP_SIGNALS:
            signal.signal(number, stop)
        with suppress(asyncio.CancelledError):
            loop.run_until_complete(task)


@asynccontextmanager
async def every(seconds: float, job: Callable[[], Awaitable[object]]) -> AsyncIterator[None]:
    """Repeat `job` while the block runs, and once more at its end. It is never cut short."""
    ending = asyncio.Event()

    async def repeat() -> None:
        failing = last = False
        while not last:
            with suppress(TimeoutError):
                await asyncio.wait_for(ending.wait(), seconds)
            last = ending.is_set()
            try:
                await job()
                failing = False
            except Exception as error:
                if not failing:
                    bug = not isinstance(error, DatabaseAway)
                    logger.warning("%s will be tried again; %s", job.__name__, error, exc_info=bug)
                failing = True

    task = asyncio.create_task(repeat())
    try:
        yield
    finally:
        ending.set()
        await task
