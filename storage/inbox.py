"""Which updates wait, run or are finished. A finished one keeps its id for a day, not its text."""

import asyncio
import time
import zlib

from sqlalchemy import bindparam, delete, select, update

from storage.batcher import Batcher
from storage.database import Database
from storage.tables import updates

REMEMBER = 25 * 3600  # Telegram redelivers for 24 hours at most
CLAIM = 5  # seconds that other replicas stay off an update, and so the delay if this one dies


class Inbox:
    def __init__(self, database: Database, bot_id: int) -> None:
        self.database = database
        self.bot_id = bot_id
        self.ours = updates.c.bot_id == bot_id
        self.held: set[int] = set()  # taken on by this process, and not yet stored as finished
        self.unsaved: list[int] = []
        self.claims = Batcher(self.claim_all)

        insert, old = database.insert(updates), updates.c
        new, key = insert.excluded, [old.bot_id, old.update_id]
        self.store_query = insert.on_conflict_do_update(
            index_elements=key,
            set_={
                name: new[name]
                for name in ("received_at", "payload", "checksum", "failures", "finished")
            },
            # Telegram can restart its ids, so a finished id with other content is a new update.
            where=~old.finished | (old.checksum != new.checksum),
        ).returning(old.update_id)
        self.claim_query = insert.on_conflict_do_update(
            index_elements=key,
            set_={"claimed_until": new.claimed_until},
            where=old.finished | (old.claimed_until < new.received_at),
        ).returning(old.update_id, old.finished)

    def new_row(self, update_id: int, now: float) -> dict[str, object]:
        return {
            "bot_id": self.bot_id,
            "update_id": update_id,
            "received_at": now,
            "finished": False,
        }

    async def load(self) -> dict[int, str]:
        """Take on what an earlier run left unfinished, oldest first."""
        query = select(*updates.c["update_id", "payload"]).order_by(
            updates.c.received_at, updates.c.update_id
        )
        async with self.database.reading() as connection:
            rows = await connection.execute(query.where(self.ours, updates.c.payload.is_not(None)))
        waiting = {row.update_id: row.payload for row in rows}
        self.held.update(waiting)
        return waiting

    async def store(self, batch: dict[int, str]) -> dict[int, str]:
        """Store polled updates, and return those that have yet to be handled."""
        now = time.time()
        rows = [
            self.new_row(update_id, now) | {"payload": text, "checksum": zlib.crc32(text.encode())}
            for update_id, text in batch.items()
            if update_id not in self.held
        ]
        if not rows:
            return {}
        async with self.database.transaction() as db:
            new = set((await db.execute(self.store_query, rows)).scalars())
        self.held |= new
        return {update_id: payload for update_id, payload in batch.items() if update_id in new}

    async def claim(self, update_id: int) -> bool:
        """Take on a webhook update, after any run of it that is under way. False if finished."""
        while True:
            if update_id not in self.held:
                finished = (await self.claims.submit(update_id)).get(update_id)
                if finished:
                    return False
                if finished is not None and update_id not in self.held:
                    self.held.add(update_id)
                    return True
            await asyncio.sleep(0.05)

    async def claim_all(self, ids: list[int]) -> dict[int, bool]:
        """Whether each is finished. One that another replica has claimed is left out."""
        now = time.time()
        rows = [
            self.new_row(each, now) | {"claimed_until": now + CLAIM} for each in sorted(set(ids))
        ]
        async with self.database.transaction() as db:
            taken = await db.execute(self.claim_query, rows)
        return {row.update_id: row.finished for row in taken}

    async def record_failure(self, update_id: int, counts: bool) -> int:
        """End the claim, and return how many of this update's failures count against it."""
        change = update(updates).where(self.ours, updates.c.update_id == update_id)
        change = change.values(failures=updates.c.failures + int(counts), claimed_until=time.time())
        async with self.database.transaction() as db:
            return (await db.execute(change.returning(updates.c.failures))).scalar() or 0

    def finish(self, update_id: int) -> None:
        self.unsaved.append(update_id)

    async def save_finished(self) -> None:
        """One commit for many updates. A kill before it runs them again, which is allowed."""
        change = update(updates).values(finished=True, payload=None)
        change = change.where(self.ours, updates.c.update_id.in_(bindparam("ids")))
        for _ in range(0, len(self.unsaved), 1000):
            ids = self.unsaved[:1000]
            async with self.database.transaction() as db:
                await db.execute(change, {"ids": ids})
            del self.unsaved[: len(ids)]
            self.held.difference_update(ids)

    async def forget_old(self) -> None:
        old = updates.c.received_at < time.time() - REMEMBER
        async with self.database.transaction() as db:
            await db.execute(delete(updates).where(old, updates.c.payload.is_(None)))
