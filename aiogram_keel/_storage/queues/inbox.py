"""The inbox: the table `updates`, which keeps each update from its arrival until it is finished.

_delivery/tracker.py names the states of a row, and writes its `remains`.
A polled update that is certainly new needs no claim, as only one process polls at a time.
"""

import asyncio
import secrets
import time
import zlib
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any, NamedTuple

from sqlalchemy import Update, bindparam, case, delete, func, select, update
from sqlalchemy.ext.asyncio import AsyncConnection

from ..batcher import Batcher
from ..database import Database, Transaction, look_up, outages_named, writing
from ..tables import updates
from ..tasks import in_background
from ..work import Commit
from .lease import renew_in
from .progress import MarkFiles

REMEMBER = 25 * 3600  # Telegram redelivers for 24 hours at most
FINISHED: dict[str, Any] = {"finished": True, "payload": None, "remains": None, "crashes": 0}
SAVE_EVERY = 0.05  # seconds, within which a finished update is stored as such
PAGE = 5000  # rows in one statement

Begin = Callable[[Database], AbstractAsyncContextManager[Any]]


class AlreadyFinished(Exception):
    """Another process has ended or marked this update, so this one must store nothing for it."""


class InboxRow(NamedTuple):
    """The columns of an update's row from which its state is derived, and its counts."""

    finished: bool = False
    remains: str | None = None
    crashes: int = 0  # how many processes have ended while it ran
    failures: int = 0
    run_id: int = 0  # of the run that wrote `remains`
    begun: str | None = None


class Inbox:
    def __init__(self, database: Database, bot_id: int) -> None:
        self.database, self.bot_id = database, bot_id
        self.held: dict[int, float] = {}  # what this process has yet to finish, and since when
        self.claimed: set[int] = set()
        self.unstored: dict[int, str] = {}  # polled, and not yet written; and its payload
        self.unsaved: dict[int, str] = {}  # finished, and not yet written as such; and its chat
        self.claiming: set[int] = set()
        self.claims = Batcher(self.claim_together)
        self.begins, self.token = Batcher(self.begin_together), secrets.token_hex(4)
        self.saving, self.saved_at = asyncio.Lock(), 0.0
        self.written = asyncio.Event()  # set and cleared after each `save` and claim
        self.ours = updates.c.bot_id == bot_id
        self.these = self.ours & updates.c.update_id.in_(bindparam("ids", expanding=True))
        self.finish_these = update(updates).where(self.these).values(FINISHED)
        self.sql = Upserts(database)
        file = database.permits.exclusive and database.writers.url.database
        self.mark_files = MarkFiles(file, bot_id) if file else None

    def row(self, update_id: int, **values: object) -> dict[str, object]:
        text = self.unstored.get(update_id)
        return {
            "bot_id": self.bot_id,
            "update_id": update_id,
            "received_at": self.held.get(update_id) or time.time(),
            "payload": text,
            "checksum": zlib.crc32(text.encode()) if text else 0,
            "finished": False,
            **values,
        }

    # Arriving.

    def accept(self, update_id: int, payload: str) -> None:
        """The update may be handled at once. Telegram may be told once `save` has stored it."""
        self.held[update_id], self.unstored[update_id] = time.time(), payload

    def is_stored(self, update_id: int) -> bool:
        return update_id not in self.unstored and update_id not in self.claiming

    async def until_stored(self, update_id: int) -> None:
        while not self.is_stored(update_id):
            await self.written.wait()

    async def save(self) -> None:
        """One commit for all that has arrived or been finished since the last."""
        if self.unstored or self.unsaved:
            async with self.after_saving():
                pass

    async def save_when_due(self) -> None:
        """Each poll or claim saves too, so a busy bot needs no further commit for this."""
        while (early := self.saved_at + SAVE_EVERY - time.monotonic()) > 0:
            await asyncio.sleep(early)
        await self.save()

    @asynccontextmanager
    async def after_saving(self, begin: Begin = writing) -> AsyncIterator[AsyncConnection]:
        """A transaction that begins with what `save` has to store."""
        async with self.saving:
            arrived, finished = list(self.unstored), list(self.unsaved)[:PAGE]
            listed_at = time.monotonic()
            async with begin(self.database) as db:
                if rows := [self.row(each) for each in set(arrived).difference(finished)]:
                    await db.execute(self.sql.receive, rows)
                await self.store_finished(db, finished)
                yield db
            for update_id in arrived:
                self.unstored.pop(update_id, None)
            for update_id in finished:
                self.unsaved.pop(update_id, None)
            self.claimed.difference_update(finished)
            self.saved_at = listed_at
            self.announce_write()

    def announce_write(self) -> None:
        self.written.set()
        self.written.clear()

    async def highest_id(self) -> int:
        async with self.database.reading(urgent=True) as connection:
            query = select(func.max(updates.c.update_id)).where(self.ours)
            return await connection.scalar(query) or 0

    async def left_over(self, containing: str = "") -> AsyncIterator[tuple[int, str, float]]:
        """The id, payload and arrival of each update that is not finished, oldest first."""
        query = select(*updates.c["update_id", "payload", "received_at"])
        query = query.where(self.ours, updates.c.payload.is_not(None))
        if containing:
            query = query.where(updates.c.payload.contains(containing, autoescape=True))
        query = query.order_by(updates.c.received_at, updates.c.update_id)
        async with (
            self.database.reading(urgent=True) as connection,
            connection.stream(query) as rows,
        ):
            async for page in rows.partitions(200):
                for update_id, payload, received_at in page:
                    yield update_id, payload, received_at

    async def has_orphans(self) -> bool:
        """Whether an unfinished update belongs to no process, as when a replica has died."""
        query = select(updates.c.update_id).where(
            self.ours, updates.c.payload.is_not(None), updates.c.claimed_until < time.time()
        )
        async with self.database.reading(urgent=True) as connection:
            ids = await connection.scalars(query)
        return any(each not in self.held and each not in self.unsaved for each in ids)

    async def payload_of(self, update_id: int) -> str | None:
        """None once the update is finished."""
        if payload := self.unstored.get(update_id):
            return payload
        row = await self.read(update_id)
        return row.payload if row else None

    async def read(self, update_id: int) -> Any:
        return (await look_up(self.database, self.read_rows, update_id)).get(update_id)

    async def read_rows(self, db: Transaction, ids: list[int]) -> dict[int, Any]:
        rows = await db.execute(select(updates).where(self.these), {"ids": ids})
        return {row.update_id: row for row in rows}

    # Running.

    async def try_take(self, update_id: int, payload: str | None = None) -> InboxRow | None:
        """Store and claim an update. Return None if another process is running it."""
        if update_id in self.unsaved:
            return InboxRow(finished=True)
        self.held.setdefault(update_id, time.time())
        self.claiming.add(update_id)
        claim = in_background(self.claim_one(update_id, payload))
        if await self.database.permits.unless_blocked(claim):
            return claim.result()
        # No other process can claim it while ours holds the lock, so a read is enough for now.
        if not (row := await self.read(update_id)):
            return InboxRow()
        if row.claimed_until > time.time() and not row.finished:
            return await asyncio.shield(claim)  # it may be this very claim, made since we asked
        return as_inbox_row(row)

    async def claim_one(self, update_id: int, payload: str | None) -> InboxRow | None:
        try:
            row: InboxRow | None = (await self.claims.submit((update_id, payload))).get(update_id)
            if row and update_id in self.held:
                self.claimed.add(update_id)
            return row
        finally:
            self.claiming.discard(update_id)
            self.announce_write()

    async def claim_together(self, wanted: list[tuple[int, str | None]]) -> dict[int, InboxRow]:
        """One that another process has claimed is left out."""
        async with self.after_saving() as db:  # the wait for the lock is over before the claim
            if time.monotonic() < self.database.permits.calm_at:  # others could not renew theirs
                return {}
            now, term = time.time(), self.database.timings.claim
            rows = [
                self.row(update_id, payload=payload, received_at=now, claimed_until=now + term)
                for update_id, payload in sorted(dict(wanted).items())
            ]
            claimed = {row.update_id: row for row in await db.execute(self.sql.claim, rows)}
            if time.time() - now > term / 3:  # a handler has blocked the event loop
                await db.execute(renewal(self, list(claimed)))
        return {update_id: as_inbox_row(row) for update_id, row in claimed.items()}

    async def begin(self, update_id: int, handler: str) -> None:
        """Store that its handler has begun, unless one has in another process."""
        if update_id not in await self.begins.submit((update_id, f"{self.token} {handler}")):
            raise AlreadyFinished

    async def begin_together(self, wanted: list[tuple[int, str]]) -> set[int]:
        """For most polled updates, this is the very commit that stores them."""
        async with self.after_saving() as db:
            rows = [self.row(update_id, begun=name) for update_id, name in sorted(wanted)]
            return set((await db.execute(self.sql.begin, rows)).scalars())

    async def keep_claims(self) -> None:
        if self.claimed:
            async with self.database.transaction(urgent=True) as db:
                await renew_in(db, lambda: renewal(self, list(self.claimed)))

    async def count_failure(self, update_id: int, counts: bool) -> InboxRow:
        """This is a write, so it also shows whether the database is back."""
        change = update(updates).where(self.ours, updates.c.update_id == update_id)
        change = change.values(failures=updates.c.failures + int(counts))
        async with self.after_saving() as db:
            row = (await db.execute(change.returning(updates))).first()
        return as_inbox_row(row) if row else InboxRow()

    async def expect_crash(self, update_id: int, crashes: int) -> None:
        """Store the count that will be true if the process ends before this update does."""
        db = self.database.transaction(urgent=True)
        db.defer(self.store_crashes, {"id": update_id, "count": crashes})
        await db.commit()

    async def store_crashes(self, db: Transaction, rows: list[dict[str, int]]) -> None:
        change = update(updates).where(self.ours, updates.c.update_id == bindparam("id"))
        await db.execute(change.values(crashes=bindparam("count")), rows)

    async def change(self, ids: Collection[int], **values: object) -> None:
        if ids:
            async with self.database.transaction(urgent=True) as db:
                change = update(updates).where(self.these).values(values)
                await db.execute(change, {"ids": list(ids)})

    # Ending.

    def defer_row(
        self, db: Commit, update_id: int, chat: str, now: InboxRow, siblings: Iterable[int] = ()
    ) -> None:
        """Make `db`'s next commit store where the update stands, or fail with AlreadyFinished.

        That commit also finishes `siblings`, and the chat's updates that are waiting for `save`.
        Otherwise a crash could run one of them again after this one.
        """
        earlier = [other for other, its_chat in self.unsaved.items() if its_chat == chat]
        row = self.row(update_id, finished=now.finished, remains=now.remains, run_id=now.run_id)
        if now.finished and not now.remains:
            row["payload"] = None
        db.defer(self.store_rows, (row, [*earlier, *siblings]))

    async def store_rows(self, db: Transaction, writes: list[tuple[Any, list[int]]]) -> None:
        with outages_named():  # on a handler's connection too, a deadlock here is not its fault
            stored = await db.execute(self.sql.progress, [row for row, _ in writes])
            if len(stored.all()) < len(writes):
                raise AlreadyFinished
            await self.store_finished(db, {update_id for _, ids in writes for update_id in ids})

    async def store_finished(self, db: Transaction | AsyncConnection, ids: Collection[int]) -> None:
        """One UPDATE serves for all that have a row, and costs far less than an upsert of each."""
        if new := [each for each in ids if not self.is_stored(each)]:
            rows = [self.row(each, finished=True, payload=None) for each in new]
            await db.execute(self.sql.finish, rows)
        if stored := list(set(ids).difference(new)):
            await db.execute(self.finish_these, {"ids": stored})

    def finish(self, update_id: int, chat: str = "") -> None:
        """For an update that stored nothing. A kill before the next `save` runs it again."""
        self.unsaved[update_id] = chat
        self.held.pop(update_id, None)

    def drop(self, update_id: int) -> None:
        """This process has nothing more to do for the update."""
        self.held.pop(update_id, None)
        self.claimed.discard(update_id)

    async def let_go(self) -> None:
        """At a stop: the next process may have these at once, and they have crashed nothing."""
        await self.change(self.claimed, claimed_until=0, crashes=0)
        self.claimed.clear()

    async def forget_old(self) -> None:
        old = updates.c.received_at < time.time() - REMEMBER
        async with self.database.transaction(urgent=True) as db:
            await db.execute(delete(updates).where(old, updates.c.payload.is_(None)))
        for update_id in self.mark_files.ids() if self.mark_files else ():
            if self.mark_files and (row := await self.read(update_id)) and row.finished:
                self.mark_files.delete(update_id)


def renewal(inbox: Inbox, ids: list[int]) -> Update:
    """A locked row is skipped this time: on PostgreSQL, waiting for it could deadlock."""
    free = select(updates.c.update_id).where(inbox.ours, updates.c.update_id.in_(ids))
    free = free.with_for_update(skip_locked=True).correlate(None)
    change = update(updates).where(inbox.ours, updates.c.update_id.in_(free))
    return change.values(claimed_until=time.time() + inbox.database.timings.claim)


def as_inbox_row(row: Any) -> InboxRow:
    return InboxRow(*(getattr(row, name) for name in InboxRow._fields))


class Upserts:
    """An update is handled while its row is being written, so any of these can come first."""

    def __init__(self, database: Database) -> None:
        insert, old = database.insert(updates), updates.c
        new = insert.excluded

        def upsert(where: Any = None, **changes: Any) -> Any:
            key = [old.bot_id, old.update_id]
            return insert.on_conflict_do_update(index_elements=key, set_=changes, where=where)

        is_over = old.finished & old.remains.is_(None)
        # Telegram can restart its ids, so a finished id with other content is a new update.
        reused = old.finished & (old.checksum != 0) & (old.checksum != new.checksum)
        afresh = ("finished", "failures", "crashes", "claimed_until", "remains", "run_id", "begun")
        self.receive = upsert(
            ~is_over | reused,
            **{name: new[name] for name in ("received_at", "payload", "checksum")},
            **{name: case((reused, new[name]), else_=old[name]) for name in afresh},
        )
        abandoned = (old.claimed_until > 0) & (old.crashes == 0)
        self.claim = upsert(
            is_over | (old.claimed_until < new.received_at),
            claimed_until=new.claimed_until,
            crashes=case((abandoned, 1), else_=old.crashes),
            payload=case((~is_over, func.coalesce(old.payload, new.payload))),
        ).returning(old.update_id, *old[InboxRow._fields])
        self.progress = upsert(
            ~old.finished & ((old.run_id == 0) | (old.run_id == new.run_id)),
            finished=new.finished,
            remains=new.remains,
            run_id=new.run_id,
            payload=case((new.remains.is_not(None) | ~new.finished, old.payload)),
        ).returning(old.update_id)
        is_free = ~old.finished & (func.coalesce(old.begun, new.begun) == new.begun)
        self.begin = upsert(is_free, begun=new.begun).returning(old.update_id)
        self.finish = upsert(**FINISHED)
