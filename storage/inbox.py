"""The inbox: a row for each update, and every move that an update can make between its states.

    state      its row                     moves
    waiting    payload set                 `receive` (polling) or `keep` (an album) makes it so
    running    claimed_until in future     `take` (a webhook, or a second try) makes it so;
                                           `let_go`, or a claim that runs out, undoes it
    answering  finished, remains set       `end`, in the same commit as the handler's writes
    finished   finished, no text           `end` if nothing remains; or `finish`, in batches

The delivery promise rests on three facts. Telegram is told of an update only once it is waiting
(polling) or finished (a webhook). `end` fails for an update that is already finished, and takes
the handler's writes down with it. And an update that is answering never runs its handler again.

An update that this process has only just received needs no claim, as the lease on polling
already keeps other processes away from it.
"""

import asyncio
import time
import zlib
from collections.abc import AsyncIterator
from typing import Any, NamedTuple

from sqlalchemy import bindparam, case, delete, select, update

from storage._released import _ReleasedInbox
from storage.batcher import Batcher
from storage.database import Database, Transaction
from storage.tables import updates

REMEMBER = 25 * 3600  # Telegram redelivers for 24 hours at most
CLAIM = 5  # seconds that other replicas stay off an update, and so the delay if this one dies
_PAGE = 1000


class _AlreadyFinished(Exception):
    """Another process has ended this update, so this one must store nothing for it."""


class _Standing(NamedTuple):
    finished: bool = False
    remains: str | None = None
    crashes: int = 0  # how many processes have ended while it ran
    failures: int = 0


class Inbox(_ReleasedInbox):
    def __init__(self, database: Database, bot_id: int) -> None:
        self.database = database
        self.bot_id = bot_id
        self.ours = updates.c.bot_id == bot_id
        self.held: dict[int, float] = {}  # what this process has yet to finish, and since when
        self.claimed: set[int] = set()
        self.unsaved: dict[int, str] = {}  # finished, but not yet stored as such; and its chat
        self._claims = Batcher(self._claim_all)

        insert, old = database.insert(updates), updates.c
        new, key = insert.excluded, [old.bot_id, old.update_id]
        # Telegram can restart its ids, so a finished id with other content is a new update.
        reused = old.finished & (old.checksum != 0) & (old.checksum != new.checksum)
        afresh = ("finished", "failures", "crashes", "claimed_until", "remains")
        self._receive = insert.on_conflict_do_update(
            index_elements=key,
            set_={name: new[name] for name in ("received_at", "payload", "checksum")}
            | {name: case((reused, new[name]), else_=old[name]) for name in afresh},
            where=~old.finished | old.remains.is_not(None) | reused,
        ).returning(old.update_id, old.claimed_until, old.finished)
        abandoned = (old.claimed_until > 0) & (old.crashes == 0)
        self._claim = insert.on_conflict_do_update(
            index_elements=key,
            set_={
                "claimed_until": new.claimed_until,
                "crashes": case((abandoned, 1), else_=old.crashes),
            },
            where=(old.finished & old.remains.is_(None)) | (old.claimed_until < new.received_at),
        ).returning(*old["update_id", "finished", "remains", "crashes"])
        self._end = insert.on_conflict_do_update(
            index_elements=key,
            set_={
                "finished": True,
                "remains": new.remains,
                "payload": case((new.remains.is_not(None), old.payload)),
            },
            where=~old.finished,
        ).returning(old.update_id)
        self._these = self.ours & old.update_id.in_(bindparam("ids", expanding=True))
        self._finish = update(updates).where(self._these)
        self._finish = self._finish.values(finished=True, payload=None, remains=None, crashes=0)

    def new_row(self, update_id: int, now: float) -> dict[str, object]:
        return {
            "bot_id": self.bot_id,
            "update_id": update_id,
            "received_at": now,
            "finished": False,
        }

    async def receive(self, batch: dict[int, str]) -> dict[int, bool]:
        """Store polled updates. Return those to handle, and whether each needs `take` first."""
        now = time.time()
        rows = [
            self.new_row(update_id, now) | {"payload": text, "checksum": zlib.crc32(text.encode())}
            for update_id, text in batch.items()
            if update_id not in self.held and update_id not in self.unsaved
        ]
        if not rows:
            return {}
        async with self.database.transaction(urgent=True) as db:
            stored = await db.execute(self._receive, rows)
        begun = {row.update_id: bool(row.claimed_until or row.finished) for row in stored}
        self.held.update(dict.fromkeys(begun, now))
        return {update_id: begun[update_id] for update_id in batch if update_id in begun}

    async def left_over(self) -> AsyncIterator[tuple[int, str, float]]:
        """The id, payload and arrival of each polled update that is not finished, oldest first."""
        query = select(*updates.c["update_id", "payload", "received_at"])
        query = query.where(self.ours, updates.c.payload.is_not(None))
        query = query.order_by(updates.c.received_at, updates.c.update_id)
        async with self.database.reading() as connection, connection.stream(query) as rows:
            async for page in rows.partitions(200):
                for update_id, payload, received_at in page:
                    yield update_id, payload, received_at

    async def payload_of(self, update_id: int) -> str | None:
        """None once the update is finished."""
        found = await self.database.transaction().look_up(self._read_payloads, update_id)
        return found.get(update_id)

    async def _read_payloads(self, db: Transaction, ids: list[int]) -> dict[int, str | None]:
        query = select(*updates.c["update_id", "payload"]).where(self._these)
        return {row.update_id: row.payload for row in await db.execute(query, {"ids": ids})}

    async def take(self, update_id: int) -> _Standing:
        """Claim an update, after any run of it that another process has under way."""
        while update_id not in self.unsaved:
            taken: dict[int, _Standing] = await self._claims.submit(update_id)
            if standing := taken.get(update_id):
                if standing.remains or not standing.finished:
                    self.claimed.add(update_id)
                    self.held.setdefault(update_id, time.time())
                return standing
            await asyncio.sleep(0.2)
        return _Standing(finished=True)

    async def _claim_all(self, ids: list[int]) -> dict[int, _Standing]:
        """One that another process has claimed is left out."""
        now = time.time()
        rows = [
            self.new_row(each, now) | {"claimed_until": now + CLAIM} for each in sorted(set(ids))
        ]
        async with self.database.transaction(urgent=True) as db:
            taken = await db.execute(self._claim, rows)
        return {row[0]: _Standing(*row[1:]) for row in taken}

    async def keep(self, update_id: int, payload: str) -> None:
        """Make a running update a waiting one too, so that Telegram can be told of it early."""
        change = update(updates).where(self._these, ~updates.c.finished).values(payload=payload)
        async with self.database.transaction(urgent=True) as db:
            await db.execute(change, {"ids": [update_id]})

    async def keep_claims(self) -> None:
        """A locked row is skipped this time: on PostgreSQL, waiting for it could deadlock."""
        if self.claimed:
            free = select(updates.c.update_id).where(self._these).with_for_update(skip_locked=True)
            change = update(updates).where(self.ours, updates.c.update_id.in_(free.correlate(None)))
            change = change.values(claimed_until=time.time() + CLAIM)
            async with self.database.transaction(urgent=True) as db:
                await db.execute(change, {"ids": list(self.claimed)})

    async def expect_crash(self, update_id: int, crashes: int) -> None:
        """Store the count that will be true if the process ends before this update does."""
        db = self.database.transaction()
        db.defer(self._store_crashes, {"id": update_id, "count": crashes})
        await db.commit()

    async def _store_crashes(self, db: Transaction, rows: list[dict[str, int]]) -> None:
        change = update(updates).where(self.ours, updates.c.update_id == bindparam("id"))
        await db.execute(change.values(crashes=bindparam("count")), rows)

    async def note_failure(self, update_id: int, counts: bool) -> _Standing:
        """This is a write, so it also shows whether the database is back."""
        change = update(updates).where(self.ours, updates.c.update_id == update_id)
        change = change.values(failures=updates.c.failures + int(counts))
        async with self.database.transaction(urgent=True) as db:
            row = (await db.execute(change.returning(*updates.c[_Standing._fields]))).first()
        return _Standing(*row or ())

    def end(self, db: Transaction, update_id: int, chat: str, remains: str | None) -> None:
        """Make `db`'s next commit the one that ends this update."""
        # Otherwise a crash could run an earlier update of this chat again, after this one.
        earlier = [other for other, its_chat in self.unsaved.items() if its_chat == chat]
        row = self.new_row(update_id, time.time()) | {"finished": True, "remains": remains}
        db.defer(self._end_all, (row, earlier))

    async def _end_all(self, db: Transaction, ends: list[tuple[Any, list[int]]]) -> None:
        if len((await db.execute(self._end, [row for row, _ in ends])).all()) < len(ends):
            raise _AlreadyFinished
        if earlier := [update_id for _, ids in ends for update_id in ids]:
            await db.execute(self._finish, {"ids": earlier})

    async def change_remains(self, update_id: int, remains: str) -> None:
        await self._change([update_id], remains=remains)

    def finish(self, update_id: int, chat: str = "") -> None:
        self.unsaved[update_id] = chat
        self.held.pop(update_id, None)

    def drop(self, update_id: int) -> None:
        """This process has nothing more to do or to store for the update."""
        self.held.pop(update_id, None)
        self.claimed.discard(update_id)

    async def save_finished(self) -> None:
        """One commit for many updates. A kill before it repeats only what stored nothing."""
        waiting = list(self.unsaved)
        for start in range(0, len(waiting), _PAGE):
            ids = waiting[start : start + _PAGE]
            async with self.database.transaction(urgent=True) as db:
                await db.execute(self._finish, {"ids": ids})
            for update_id in ids:
                self.unsaved.pop(update_id, None)
            self.claimed.difference_update(ids)

    async def let_go(self) -> None:
        """At a stop: the next process may have these at once, and they have crashed nothing."""
        await self._change(list(self.claimed), claimed_until=0, crashes=0)
        self.claimed.clear()

    async def _change(self, ids: list[int], **values: float | str) -> None:
        if ids:
            async with self.database.transaction(urgent=True) as db:
                await db.execute(update(updates).where(self._these).values(values), {"ids": ids})

    async def forget_old(self) -> None:
        old = updates.c.received_at < time.time() - REMEMBER
        async with self.database.transaction() as db:
            await db.execute(delete(updates).where(old, updates.c.payload.is_(None)))
