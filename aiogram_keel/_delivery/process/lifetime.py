"""Starting and stopping: the event loop, signals, and jobs that repeat in the background."""

import asyncio
import os
import signal
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from ..._project import get_logger
from ..._storage.database import DatabaseAway

new_event_loop = import_module("uvloop" if find_spec("uvloop") else "asyncio").new_event_loop

logger = get_logger("transport.lifetime")

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
TIDYING = 2.5  # seconds past STOP_TIMEOUT, after which the process ends even if a server hangs
STOP_WITHIN = 6 + TIDYING


def run_until_stopped(
    main: Coroutine[Any, Any, None],
    on_deadline: Callable[[], int] = lambda: 0,
    within: float = STOP_WITHIN,
    loop_factory: Callable[[], asyncio.AbstractEventLoop] = new_event_loop,
) -> None:
    """SIGTERM and Ctrl-C cancel `main`, once, so that its clean-up runs undisturbed.

    If that takes too long, the process ends with the code that `on_deadline` gives.
    """
    with asyncio.Runner(loop_factory=loop_factory) as runner:
        loop = runner.get_loop()
        task = loop.create_task(main)

        def stop(*_: object) -> None:
            for number in STOP_SIGNALS:
                signal.signal(number, signal.SIG_IGN)
            deadline = threading.Timer(within, lambda: os._exit(on_deadline()))
            deadline.daemon = True
            deadline.start()
            if not loop.is_closed():
                loop.call_soon_threadsafe(task.cancel)

        for number in STOP_SIGNALS:
            signal.signal(number, stop)
        with suppress(asyncio.CancelledError):
            loop.run_until_complete(task)


async def repeat(
    seconds: float, job: Callable[[], Awaitable[object]], until: asyncio.Event
) -> None:
    """The first round is at once. A round is never cut short, and a failure is logged once."""
    failing = False
    while not until.is_set():
        failing = await attempt(job, quietly=failing)
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await until.wait()


async def attempt(job: Callable[[], Awaitable[object]], quietly: bool = False) -> bool:
    """Return whether it failed."""
    try:
        await job()
    except Exception as error:
        if not quietly:
            bug = not isinstance(error, DatabaseAway)
            logger.warning("%s will be tried again; %s", job.__name__, error, exc_info=bug)
        return True
    return False


@asynccontextmanager
async def repeating(*jobs: tuple[float, Callable[[], Awaitable[object]]]) -> AsyncIterator[None]:
    """Repeat each job while the block runs. At its end, one that is stuck is cancelled."""
    ending = asyncio.Event()
    tasks = [asyncio.create_task(repeat(seconds, job, ending)) for seconds, job in jobs]
    try:
        yield
    finally:
        ending.set()
        for task in (await asyncio.wait(tasks, timeout=0.5))[1]:
            task.cancel()
