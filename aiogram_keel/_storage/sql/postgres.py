"""On PostgreSQL, a lazy connection starts as a plain one does.

Once it has lain idle for a moment, it asks the server whether it holds anything. If not, it gives
the connection back, and borrows another for its next statement.
"""

import asyncio
import re
import time
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress
from typing import Any

from sqlalchemy import Executable, exc, func, select, text

from ..._project import get_logger
from ..outages import DatabaseAway, sqlstate
from ..tables import updates
from ..tasks import in_background, to_its_end
from .lazy import LOCKS, QUERY, SAVEPOINT, LazyConnection, Statement
from .permits import OUTSIDER, Jammed, held_by

logger = get_logger("storage.postgres")

IDLE = 0.02  # seconds
READ_ONLY = re.compile(r"(?i)READ.ONLY")
CALLED = re.compile(r'(\w+)"?\s*\(')
# A volatile function can do what no view of the server shows, such as SET LOCAL or NOTIFY.
VOLATILE = """EXISTS (
    SELECT FROM pg_proc WHERE proname = ANY(CAST(:called AS name[])) AND provolatile = 'v'
    AND proname NOT IN ('random', 'clock_timestamp', 'gen_random_uuid', 'pg_sleep')
)"""
WRITTEN = "txid_current_if_assigned() IS NOT NULL"
OWN_LOCKS = "SELECT FROM pg_locks WHERE pid = pg_backend_pid() AND locktype"
ISOLATED = "current_setting('transaction_isolation') <> 'read committed'"
# A mark cannot go into a transaction that has an old snapshot, another role or another schema.
HAS_WRITTEN = text(f"""SELECT
    {WRITTEN}, {ISOLATED} OR CASE WHEN has_schema_privilege(CAST(:schema AS text), 'USAGE')
        THEN has_table_privilege(to_regclass(CAST(:inbox AS text)), 'UPDATE') END IS NOT TRUE
""")
HOLDS = text(f"""SELECT
    {ISOLATED} OR EXISTS ({OWN_LOCKS} = 'advisory'),
    {WRITTEN} OR {VOLATILE} OR EXISTS ({OWN_LOCKS} = 'relation' AND mode <> 'AccessShareLock')
""")
CHANGED_ROWS = text("""
    SELECT coalesce(sum(n_tup_ins + n_tup_upd + n_tup_del), 0) FROM pg_stat_xact_user_tables
""")
WRITES = ("INSERT", "UPDATE", "DELETE")
BLOCKS_OTHERS = text("""SELECT EXISTS (
    SELECT FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY(pg_blocking_pids(pid))
)""")


class PostgresConnection(LazyConnection):
    pid = 0  # of the server's process
    wrote = False  # as far as the server has been asked
    chose_read_only = False
    stays = False  # its connection may have a setting or a lock that outlives the transaction
    called: set[str] | None = None  # the functions in its statements, since the server was asked
    blocks_since: float | None = None
    idle: asyncio.TimerHandle | None = None

    async def open(self) -> None:
        await (self.connect_to_write() if self.urgent else self.connect())

    async def connect(self) -> None:
        if self.real:
            return
        if not self.urgent:
            await self.pools.connections.take(self)
        try:
            pool = self.pools.own_writers if self.urgent else self.pools.handlers
            self.real = await pool.connect()
        except BaseException:
            await self.let_go()
            raise
        self.pid = self.real.info.get("pid", 0)

    async def connect_to_write(self) -> None:
        """Writers leave a few connections to readers, and to their own second transactions."""
        if not self.has_permit:
            if not self.urgent:
                with self.work.waits:
                    await self.work.before_write()
                if self.permits.queue.locked():
                    await self.let_go_unless_kept()
            is_second = any(each.has_permit for each in self.work.locking if self.work.task)
            if not self.has_permit:
                await self.take_permit(is_second or bool(self.real and self.permits.queue.locked()))
        self.stays = True
        await self.connect()

    async def run(self, statement: Statement, sql: str, locks: bool, stream: object) -> Any:
        locks, is_a_setting = bool(LOCKS.search(sql)), sql.lstrip().upper().startswith("SET")
        if is_a_setting:  # an isolation level must come first in its transaction
            await self.let_go_unless_kept()
        elif QUERY.match(sql):
            await self.keep_if_it_holds_anything()  # so that a failure of this one loses nothing
        if self.lost:
            raise self.lost
        await (self.connect_to_write() if locks or not QUERY.match(sql) else self.connect())
        real = self.real
        assert real
        self.holds_locks |= locks
        self.chose_read_only |= locks and bool(READ_ONLY.search(sql))
        if self.urgent:
            return await real.run_sync(lambda each: statement(each.connection))
        if self.has_permit and not (self.pid or is_a_setting):
            self.pid = (await self.ask(select(func.pg_backend_pid())))[0]  # behind a pooler
        self.called = {*(self.called or ()), *CALLED.findall(sql), *CALLED.findall(sql.lower())}
        try:
            is_counted = self.work.watches_writes and not (is_a_setting or SAVEPOINT.match(sql))
            is_counted = is_counted and not (self.has_changed_rows or stream)
            before = (await self.ask(CHANGED_ROWS))[0] if is_counted else 0
            async with self.watched():
                cursor = await real.run_sync(lambda each: statement(each.connection))
            if is_counted:  # the server may be set up to count nothing, or the row may be foreign
                says_so = cursor.rowcount > 0 and sql.lstrip()[:6].upper() in WRITES
                self.has_changed_rows = says_so or (await self.ask(CHANGED_ROWS))[0] > before
            return cursor
        except Exception as error:
            if sqlstate(error) == "25006":  # read-only: by its own choice, or after a failover
                vars(error)["is_refusal"] = self.chose_read_only or self.is_pinned
            if not (self.has_permit or self.is_pinned or self.streams):  # it can simply begin anew
                with suppress(Exception):  # the error that matters is the statement's
                    await real.run_sync(lambda each: each.connection.rollback())
                    self.called = None
            raise
        finally:
            self.expect_idleness()

    async def ask(self, question: Executable, called: Collection[str] = ()) -> Any:
        """A query that is cancelled costs its connection, and with it the handler's writes."""
        assert self.real
        inbox = f"{updates.schema}.{updates.name}" if updates.schema else updates.name
        values = {"called": list(called), "inbox": inbox, "schema": updates.schema or "pg_catalog"}
        return (await to_its_end(self.real.execute(question, values))).one()

    # Lying idle.

    def expect_idleness(self) -> None:
        if self.idle:
            self.idle.cancel()
        if self.real and not (self.has_permit or self.streams):
            self.idle = self.loop.call_later(IDLE, lambda: in_background(self.is_kept()))

    async def end_stream(self, stream: object) -> None:
        await super().end_stream(stream)
        self.expect_idleness()

    async def is_kept(self) -> bool:
        async with self.lock:
            await self.let_go_unless_kept()
        return self.has_permit

    async def keep_if_it_holds_anything(self) -> None:
        if not self.real or self.has_permit or self.called is None:
            return
        if await self.holds_anything():
            self.stays = True
            await self.take_permit(as_guest=True)
        else:
            self.called = None

    async def let_go_unless_kept(self) -> None:
        await self.keep_if_it_holds_anything()
        if self.real and not (self.has_permit or self.stays or self.is_pinned or self.streams):
            await self.let_go()

    async def holds_anything(self) -> bool:
        try:
            holds = await self.ask(HOLDS, self.called or ())
        except DatabaseAway as error:
            self.lost = error
            self.work.on_outage()
            return False
        except exc.DBAPIError:  # such as a transaction that an error has ended
            return True
        self.holds_locks |= holds[0]
        return any(holds)

    async def has_written(self) -> bool:
        async with self.in_use():
            is_used = self.called is not None or self.is_pinned
            if self.real and is_used and not (self.wrote or self.lost or self.urgent):
                try:
                    self.wrote, self.stands_apart = await self.ask(HAS_WRITTEN)
                except exc.DBAPIError:
                    logger.warning("%s commits after a query's error", self.work.name)
                    self.wrote = True  # the commit stores nothing, and a mark in it raises
        return self.wrote or self.urgent or bool(self.lost)

    @property
    def may_have_written(self) -> bool:
        return self.has_permit or bool(self.called)

    @property
    def may_stand_apart(self) -> bool:
        return not self.lost

    async def may_commit_early(self) -> bool:
        """A function can take an advisory lock, which no statement's text shows."""
        async with self.lock:
            if self.real and self.can_commit:
                await self.holds_anything()
        return self.can_commit

    async def after_transaction(self) -> None:
        self.return_permit()
        self.stays |= bool(self.called)
        self.wrote, self.stands_apart, self.called, self.blocks_since = False, False, None, None
        if self.real and self.real.invalidated:
            await self.let_go()
        elif self.real:
            self.pid = self.real.info.get("pid", 0)
        self.expect_idleness()

    async def let_go(self, is_broken: bool = False) -> None:
        if self.idle:
            self.idle.cancel()
        self.called, self.stays, self.wrote = None, False, False
        await super().let_go(is_broken)

    # Waiting for a lock.

    async def keeps_others_waiting(self) -> float:
        async with self.lock:
            with suppress(DatabaseAway, exc.SQLAlchemyError):
                blocks = self.real and (await self.ask(BLOCKS_OTHERS))[0]
                self.blocks_since = (self.blocks_since or time.monotonic()) if blocks else None
        for_a_row = time.monotonic() - self.blocks_since if self.blocks_since else 0
        waits = (
            each.longest_wait(but=self.work) for each in (self.permits, self.pools.connections)
        )
        return max(for_a_row, *waits)

    @asynccontextmanager
    async def watched(self) -> AsyncIterator[None]:
        """A query may be as slow as it likes, but not wait for the same lock for over a minute."""
        loop, is_over = self.loop, False
        is_patient, timings = self.work.is_patient, self.permits.timings

        async def watch() -> None:
            since, before = time.monotonic() - timings.lock_patience, set[int]()
            while not is_over:
                holders = await self.find_blockers()
                if not holders or before - holders.keys():
                    since = time.monotonic()
                stuck, before = time.monotonic() - since, set(holders)
                self.pools.lock_jams.pop(self, None)
                if stuck > timings.jam_after / 4 and not is_over:
                    self.pools.lock_jams[self] = f"a lock, {held_by(list(holders.values()))}"
                    if stuck > timings.jam_after and not is_patient:
                        return limit.reschedule(loop.time())
                await asyncio.sleep(timings.lock_patience)
            return None

        alarm = loop.call_later(timings.lock_patience, lambda: in_background(watch()))
        try:
            async with asyncio.timeout(None) as limit:
                yield
        except TimeoutError:
            if not limit.expired():
                raise
            raise Jammed(f"Waited a minute for {self.pools.lock_jams[self]}") from None
        finally:
            is_over = True
            alarm.cancel()
            self.pools.lock_jams.pop(self, None)

    async def find_blockers(self) -> dict[int, str]:
        pids: Any = []
        with suppress(DatabaseAway):
            async with self.pools.own_readers.connect() as connection:
                pids = await connection.scalar(select(func.pg_blocking_pids(self.pid)))
        ours = {getattr(each, "pid", 0): each.work.name for each in self.pools.connections.holders}
        return {pid: ours.get(pid, f"{OUTSIDER} (pid {pid})") for pid in pids}
