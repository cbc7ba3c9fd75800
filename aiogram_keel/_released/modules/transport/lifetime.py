import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

from aiogram_keel._delivery.process.lifetime import STOP_WITHIN, attempt, repeat, run_until_stopped


@asynccontextmanager
async def every(seconds: float, job: Callable[[], Awaitable[object]]) -> AsyncIterator[None]:
    """Repeat `job` while the block runs, and once more at its end. It is never cut short."""

    async def keep_on() -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(ending.wait(), seconds)
        await repeat(seconds, job, ending)
        await attempt(job)

    ending = asyncio.Event()
    task = asyncio.create_task(keep_on())
    try:
        yield
    finally:
        ending.set()
        await task
