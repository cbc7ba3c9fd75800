"""Decides whether a run that the database has failed starts again, and waits until it can."""

import math
from functools import partial

from ..._project import get_logger
from ..._storage.database import DatabaseAway, LostRace
from ..._storage.outages import follows_a_lost_connection
from ..._storage.queues.inbox import InboxRow
from ..running.run import Run
from ..runtime import Runtime
from .outcomes import GivenUp

logger = get_logger("transport.reruns")

MAX_FAILURES = 6  # of an update's own queries, while the database is there


class Reruns:
    def __init__(self, runtime: Runtime, run: Run) -> None:
        self.runtime, self.inbox, self.run = runtime, runtime.inbox, run
        self.timings = runtime.timings
        self.races = self.outages = 0

    async def after(self, error: Exception) -> InboxRow | None:
        """Return the row to go on from, or None if the error is final."""
        tracker = self.run.tracker
        row = InboxRow(finished=tracker.has_ended)
        if self.run.met_outage and follows_a_lost_connection(error):
            error = DatabaseAway(error)
        if isinstance(error, DatabaseAway):
            stored = await self.wait_for_database(error)
            row = row if tracker.has_ended else stored
            if not row.finished:
                await self.wait_for_a_next_run(error)
            return row
        if isinstance(error, LostRace) and not tracker.mark and self.races < MAX_FAILURES:
            self.races += 1
            return row
        return None

    async def wait_for_database(self, error: DatabaseAway) -> InboxRow:
        """If the database answers at once, the update's own query is to blame, and that counts."""
        logger.warning("%s will run again; %s", self.run.label, error)
        count_failure = partial(self.inbox.count_failure, self.run.update_id)
        with self.run.waits:
            try:
                row = await count_failure(error.may_be_the_query)
            except DatabaseAway:
                return await self.runtime.despite_outage(count_failure, False)
            if not error.may_be_the_query:  # such as a full disk, which still takes small writes
                self.inbox.database.note_failed_write()
            if row.failures >= MAX_FAILURES and not row.finished:
                raise GivenUp(f"after {row.failures} runs; {error}")
            await self.run.sleep(self.timings.first_delay * 2 ** max(row.failures - 1, 0))
        return row

    async def wait_for_a_next_run(self, error: DatabaseAway) -> None:
        """A full disk or pooler can fail each run, and still take the bot's own small writes."""
        self.outages += 1
        if self.outages >= self.timings.max_outages:
            raise GivenUp(f"after {self.outages} runs; {error}")
        pause = self.timings.first_delay * min(self.outages - 1, 9)
        with self.run.waits:
            while pause or self.inbox.database.damage:
                await self.run.sleep(pause or self.timings.first_delay, wakes_at=math.inf)
                pause = 0
