"""A thread that renews this process's claims and leases while a handler blocks the event loop.

Otherwise one call of a synchronous client would make another process run the same update. A
process that is frozen, or stuck for a minute, still loses them.
"""

import asyncio
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from ..._errors import one_line
from ..._project import get_logger
from ..._storage.queues.inbox import renewal
from ..._storage.sql.engines import TIMEOUT, create_engine
from ..api.facts import LIBRARIES
from ..runtime import Runtime

logger = get_logger("transport.keeper")

NAMED_AFTER = 2  # seconds


class Keeper:
    def __init__(self, runtime: Runtime, url: str) -> None:
        self.runtime, self.url = runtime, url
        self.loop, self.thread_id = asyncio.get_running_loop(), threading.get_ident()
        self.ending = threading.Event()

    @contextmanager
    def running(self) -> Iterator[None]:
        threading.Thread(target=self.watch, name="keeper", daemon=True).start()
        try:
            yield
        finally:
            self.ending.set()

    def watch(self) -> None:
        last_tick, looks, since = 0.0, 0, 0.0
        while not self.ending.wait(step := self.runtime.timings.renew_every / 3):
            if last_tick != self.runtime.ticked_at:
                last_tick, looks, since = self.runtime.ticked_at, 0, time.monotonic()
                continue
            looks += 1  # counted, not timed: a process that was frozen has blocked nothing
            if (looks - 1) * step < NAMED_AFTER - step <= looks * step:
                cure = "so nobody is served. Use an async client, or asyncio.to_thread."
                logger.warning("%s blocks the event loop, %s", self.culprit(), cure)
            if looks % 2 == 0 and time.monotonic() - since < self.runtime.timings.stuck_after:
                try:
                    asyncio.run(self.renew())
                except Exception as error:  # such as SQLite's lock, which the loop may hold
                    logger.warning("Claims and leases were not renewed: %s", one_line(error))

    def culprit(self) -> str:
        run = self.runtime.running.get(asyncio.current_task(self.loop))  # type: ignore[arg-type]
        stack = traceback.extract_stack(sys._current_frames().get(self.thread_id))  # noqa: SLF001
        at = ([each for each in stack if not each.filename.startswith(LIBRARIES)] or stack)[-1]
        return f"{run.name if run else 'Code'}, in {at.name} at {at.filename}:{at.lineno},"

    async def renew(self) -> None:
        inbox = self.runtime.inbox
        engine = create_engine(self.url, 1, self.runtime.timings.own_query_timeout or TIMEOUT)
        renewals = [lease.renewal for lease in list(inbox.database.leases)]
        if ids := list(inbox.claimed | inbox.claiming):
            renewals.insert(0, lambda: renewal(inbox, ids))
        try:
            for statement in renewals:
                async with engine.begin() as connection:
                    await connection.execute(statement())
        finally:
            await engine.dispose()
