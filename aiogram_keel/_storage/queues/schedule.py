"""The table of jobs that are not due yet. A job that falls due is moved to the inbox.

That move is one commit, so each due time runs once. From there the job is handled as an update
is, under the same rules. Its id in the inbox is negative, which none of Telegram's is.
"""

import asyncio
import json
import random
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from cronsim import CronSim, CronSimError
from sqlalchemy import case, delete, func, insert, select, update

from ..._clock import Clock
from ..._errors import SetupError
from ..._project import get_logger
from ..database import Database, Transaction
from ..tables import failures, jobs, updates
from ..unit import callers_unit
from .functions import IDLE, Job, find_job, name_of

logger = get_logger("storage.schedule")

Row = dict[str, Any]
PAGE = 5000  # keys in one statement
LATE_BY = 1  # seconds after which a repeating job is looked at again, if it is still running
# These take the place of the key of a job that has begun, or has failed.
CANCELLED, REPLACED = "cancelled", "replaced"


def cron_of(key: str) -> str | None:
    return key.partition(" ")[0] if key.startswith("cron:") else None


def job_columns(job: Row | None) -> Row:
    """For its row in the inbox."""
    return {"job_key": job["key"], "cron": cron_of(job["key"])} if job else {}


def new_id() -> int:
    """For a job or a request. It fits a JavaScript number, for the playground's page."""
    return -random.SystemRandom().randrange(1, 2**53)


@dataclass
class Round:
    """Where a job of `jobs.every` stands in this process."""

    due_at: float | None = None  # None while it runs, here or elsewhere
    wake: asyncio.Event = field(default_factory=asyncio.Event)


class Schedule:
    def __init__(self, database: Database, clock: Clock, bot_id: int) -> None:
        self.database, self.clock, self.bot_id = database, clock, bot_id
        self.ours = jobs.c.bot_id == bot_id
        is_unfinished = (updates.c.update_id < 0) & updates.c.payload.is_not(None)
        self.in_inbox = (updates.c.bot_id == bot_id) & is_unfinished
        self.crons: dict[str, tuple[str, Job]] = {}  # by key: the expression and the function
        self.rounds: dict[str, Round] = {}
        self.stored_crons: set[str] = set()
        self.unknown: set[str] = set()  # the names in the table that this code cannot run
        self.changed = asyncio.Event()
        self.refreshers: list[tuple[float, Callable[[], Awaitable[object]]]] = []
        # Whether messages keep under Telegram's cap. A test's Telegram has none unless it asks.
        self.is_paced: Callable[[], bool] = lambda: True

    def now(self) -> float:
        return self.clock.now().timestamp()

    # Times that repeat.

    def add_cron(self, expression: str, job: Job) -> None:
        try:
            self.next_time(expression)
        except CronSimError as error:
            raise SetupError(
                f"jobs.cron({expression!r}, {name_of(job)}) cannot be used: {error}. "
                'Write minute, hour, day, month and weekday, as in "0 9 * * mon-fri".'
            ) from None
        key = f"cron:{name_of(job)} {expression} {self.clock.timezone}"
        if self.crons.setdefault(key, (expression, job))[1] != job:
            raise SetupError(
                f"jobs.cron({expression!r}, ...) has two different jobs called {name_of(job)}. "
                "Make each a module-level function."
            )

    def next_time(self, expression: str) -> float:
        """In the hour that autumn repeats, the first match can lie in the past."""
        now = self.clock.now()
        for moment in CronSim(expression, now):
            if moment.timestamp() > now.timestamp():
                return moment.timestamp()
        raise CronSimError("that time never comes")

    async def store_crons(self) -> None:
        """A new one waits for its first time. A changed expression replaces the old one."""
        if self.stored_crons == (keys := set(self.crons)):
            return
        rows = [
            {"key": key, "name": key, "cron": cron_of(key), "due_at": self.next_time(expression)}
            for key, (expression, _) in sorted(self.crons.items())
        ]
        async with self.database.transaction(urgent=True) as db:
            add = self.database.insert(jobs).values(bot_id=self.bot_id).on_conflict_do_nothing()
            await db.execute(add, rows)
            same = jobs.c.cron.in_(set(map(cron_of, keys)))
            await db.execute(delete(jobs).where(self.ours, same, jobs.c.key.not_in(keys)))
        self.stored_crons = keys

    # Jobs that run once.

    async def change(self, key: str, row: Row | None, replaces: bool = True) -> None:
        """Store or delete a job with the caller's commit. That takes no lock until then."""
        if unit := callers_unit():
            unit.defer(self.store_changes, (key, row, replaces))
        else:
            async with self.database.transaction() as db:
                db.defer(self.store_changes, (key, row, replaces))

    async def store_changes(
        self, db: Transaction, changes: list[tuple[str, Row | None, bool]]
    ) -> None:
        latest = {key: row for key, row, replaces in changes if replaces}
        keys = sorted(latest)
        for page in (keys[start : start + PAGE] for start in range(0, len(keys), PAGE)):
            await db.execute(delete(jobs).where(self.ours, jobs.c.key.in_(page)))
            for word, is_stored in ((CANCELLED, False), (REPLACED, True)):
                if gone := [key for key in page if bool(latest[key]) == is_stored]:
                    await self.take_key(db, gone, word)
        latest = {key: row for key, row, replaces in changes if not replaces} | latest
        usual = {"bot_id": self.bot_id, "tries": 0}
        if rows := [usual | row | {"key": key} for key, row in sorted(latest.items()) if row]:
            await db.execute(self.database.insert(jobs).on_conflict_do_nothing(), rows)
            self.changed.set()

    async def store_arguments(self, db: Transaction, changes: list[tuple[str, float, str]]) -> None:
        """Of jobs that are still there: a rollback or a later call may have taken one back."""
        for key, due_at, arguments in changes:
            same = self.ours & (jobs.c.key == key) & (jobs.c.due_at == due_at)
            await db.execute(update(jobs).where(same).values(arguments=arguments))

    async def take_key(self, db: Transaction, keys: list[str], word: str) -> None:
        """A job that has begun goes on. It must not be tried again, though."""
        has_failed = failures.c.bot_id == self.bot_id
        for table, rows in ((failures, has_failed), (updates, self.in_inbox)):
            await db.execute(
                update(table).where(rows, table.c.job_key.in_(keys)).values(job_key=word)
            )

    async def run_by(self, db: Transaction, moment: float, job: Job) -> None:
        """One run, no later than this. The row stays locked until the caller's commit."""
        name = name_of(job)
        row = {"bot_id": self.bot_id, "key": f"soon:{name}", "name": name, "due_at": moment}
        sooner = {"due_at": case((jobs.c.due_at < moment, jobs.c.due_at), else_=moment)}
        add = self.database.insert(jobs).values(row)
        await db.execute(add.on_conflict_do_update(index_elements=["bot_id", "key"], set_=sooner))
        self.changed.set()

    # Falling due.

    async def is_running(self, db: Transaction, key: str) -> bool:
        """Whether a run of this cron job is in the inbox. None can begin until `db` commits."""
        if not (cron := cron_of(key)):
            return False
        await db.execute(select(jobs.c.key).where(self.ours, jobs.c.cron == cron).with_for_update())
        running = select(1).where(self.in_inbox, updates.c.cron == cron).limit(1)
        return bool((await db.execute(running)).first())

    def find(self, name: str) -> Job | None:
        return self.crons[name][1] if name in self.crons else find_job(name.removeprefix(IDLE))

    def can_run(self, name: str) -> bool:
        if name not in self.unknown and not self.find(name):
            logger.warning("The job %s is kept, but not run: this code does not have it", name)
            self.unknown.add(name)
        return name not in self.unknown

    async def earliest(self, limit: int = 1) -> list[Any]:
        """It reads only the start of an index, however many jobs are waiting."""
        query = select(jobs).where(self.ours, jobs.c.name.not_in(self.unknown))
        async with self.database.reading(urgent=True) as connection:
            rows = list(await connection.execute(query.order_by(jobs.c.due_at).limit(limit)))
        return rows if all(self.can_run(row.name) for row in rows) else await self.earliest(limit)

    @cached_property
    def next_of_each(self) -> Any:
        """It jumps through an index from name to name, where GROUP BY would read every row."""
        first = select(func.min(jobs.c.name).label("name")).where(self.ours)
        names = first.cte(recursive=True)
        after = first.where(jobs.c.name > names.c.name).scalar_subquery()
        names = names.union_all(select(after).where(names.c.name.is_not(None)))
        due_at = select(func.min(jobs.c.due_at)).where(self.ours, jobs.c.name == names.c.name)
        return select(names.c.name, due_at.scalar_subquery()).where(names.c.name.is_not(None))

    async def next_times(self) -> dict[str, float]:
        """When the first job of each name falls due."""
        async with self.database.reading(urgent=True) as connection:
            rows = list(await connection.execute(self.next_of_each))
        return {name: due_at for name, due_at in rows if self.can_run(name)}

    async def move_due_to_inbox(self, most: dict[str, int]) -> dict[int, str]:
        """So many of each name. Return the id and payload of each that it moved, earliest first."""
        moved, rows = {}, []
        usual = {"bot_id": self.bot_id, "received_at": time.time(), "finished": False}
        async with self.database.transaction(urgent=True) as db:
            names = {cron_of(name) or name: name for name in sorted(most)}.values()  # no overlap
            due = [row for name in names for row in await self.take(db, name, most[name])]
            for row in sorted(due, key=lambda each: (each.due_at, each.key)):
                job = {name: getattr(row, name) for name in ("key", "name", "arguments", "tries")}
                payload = json.dumps({"update_id": (job_id := new_id()), "job": job})
                rows.append(usual | {"update_id": job_id, "payload": payload} | job_columns(job))
                moved[job_id] = payload
            if rows:
                await db.execute(insert(updates), rows)
        return moved

    async def take(self, db: Transaction, name: str, most: int) -> list[Any]:
        now = self.now()
        is_due = self.ours & (jobs.c.name == name) & (jobs.c.due_at <= now)
        if await self.is_running(db, name):  # the times that it misses make one late run
            await db.execute(update(jobs).where(is_due).values(due_at=now + LATE_BY))
            return []
        if name in self.crons:
            move_on = update(jobs).where(is_due).values(due_at=self.next_time(self.crons[name][0]))
            return list(await db.execute(move_on.returning(jobs)))
        first = select(jobs.c.key).where(is_due).order_by(jobs.c.due_at, jobs.c.key).limit(most)
        keys = list((await db.execute(first.with_for_update(skip_locked=True))).scalars())
        take = delete(jobs).where(self.ours, jobs.c.key.in_(keys))
        return list(await db.execute(take.returning(jobs)))
