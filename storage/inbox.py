"""Which updates wait, run or are finished. A finished one keeps its id for a day, not its text."""

import asyncio
import time
import zlib

from sqlalchemy import bindparam, delete, select, text, update

from storage.database import Database
from storage.tables import updates

REMEMBER = 25 * 3600  # Telegram redelivers for 24 hours at most
CLAIM = 5  # seconds that other replicas stay off an update, and so the delay if this one dies

# Telegram can restart its ids, so a known id with other content is a new update.
STORE = text("""
    INSERT INTO updates (bot_id, update_id, received_at, payload, checksum, finished)
    VALUES (:bot, :id, :now, :payload, :checksum, false)
    ON CONFLICT (bot_id, update_id) DO UPDATE SET received_at = :now, payload = :payload,
        checksum = :checksum, failures = 0, finished = false
    WHERE updates.checksum <> :checksum
""")
TAKE = text("""
    INSERT INTO updates (bot_id, update_id, received_at, claimed_until, finished)
    VALUES (:bot, :id, :now, :until, false)
    ON CONFLICT (bot_id, update_id) DO UPDATE SET claimed_until = :until
    WHERE updates.finished OR updates.claimed_until < :now RETURNING finished
""")


class Inbox:
    def __init__(self, database: Database, bot_id: int) -> None:
        self.database = database
        self.bot_id = bot_id
        self.ours = updates.c.bot_id == bot_id
        self.held: set[int] = set()  # taken on by this process, and not yet stored as finished
        self.unsaved: list[int] = []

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
            {"bot": self.bot_id, "id": update_id, "now": now, "payload": payload}
            | {"checksum": zlib.crc32(payload.encode())}
            for update_id, payload in batch.items()
            if update_id not in self.held
        ]
        if not rows:
            return {}
        unfinished = select(updates.c.update_id).where(
            self.ours, updates.c.update_id.in_([row["id"] for row in rows]), ~updates.c.finished
        )
        async with self.database.transaction() as db:
            await db.execute(STORE, rows)
            new = set((await db.execute(unfinished)).scalars())
        self.held |= new
        return {update_id: payload for update_id, payload in batch.items() if update_id in new}

    async def claim(self, update_id: int) -> bool:
        """Take on a webhook update, after any run of it that is under way. False if finished."""
        while True:
            if update_id not in self.held:
                now = time.time()
                params = {"bot": self.bot_id, "id": update_id, "now": now, "until": now + CLAIM}
                async with self.database.transaction() as db:
                    finished = (await db.execute(TAKE, params)).scalar()
                if finished:
                    return False
                if finished is not None and update_id not in self.held:
                    self.held.add(update_id)
                    return True
            await asyncio.sleep(0.05)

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
