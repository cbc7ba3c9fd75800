import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any

from aiogram_keel._timings import USUAL
from aiogram_keel._storage.queues import inbox
from aiogram_keel._storage.queues.inbox import REMEMBER, InboxRow as Standing
from aiogram_keel._released.classes import Forward, unwrapped
from aiogram_keel._storage.database import Database, Transaction

CLAIM = USUAL.claim
_METHODS = """
    accept after_saving announce_write change claim_one claim_together drop expect_crash finish
    forget_old has_orphans highest_id is_stored keep_claims left_over let_go payload_of read
    read_rows row save store_crashes store_finished try_take until_stored record=defer_row
    note_failure=count_failure store_records=store_rows
"""
_ATTRIBUTES = """
    bot_id claimed claiming claims database finish_these held ours saving sql these unsaved unstored
    written
"""


@asynccontextmanager
async def _with_a_session(database: Database) -> AsyncIterator[Transaction]:
    async with database.transaction(urgent=True) as db:
        await db.session.connection()
        yield db


class Inbox(Forward, to=inbox.Inbox, methods=_METHODS, attributes=_ATTRIBUTES):
    def __init__(self, database: Database, bot_id: int) -> None:
        super().__init__(database, bot_id)

    def after_saving(self) -> AbstractAsyncContextManager[Any]:
        return inbox.Inbox.after_saving(unwrapped(self), _with_a_session)

    def record(self, db: Any, update_id: int, chat: str, now: Any, mates: Any = ()) -> None:
        inbox.Inbox.defer_row(unwrapped(self), db, update_id, chat, now, mates)

    async def store_records(self, db: Transaction, records: Any) -> None:
        await inbox.Inbox.store_rows(unwrapped(self), db, records)

    def new_row(self, update_id: int, now: float) -> dict[str, object]:
        return dict(self.row(update_id, received_at=now))

    async def load(self) -> dict[int, str]:
        waiting = {update_id: payload async for update_id, payload, _ in self.left_over()}
        self.held.update(dict.fromkeys(waiting, time.time()))
        return waiting

    async def receive(self, batch: dict[int, str]) -> dict[int, bool]:
        fresh = [each for each in batch if each not in self.held and each not in self.unsaved]
        for update_id in fresh:
            self.accept(update_id, batch[update_id])
        await self.save()
        rows = await self.read_rows(self.database.transaction(), fresh)
        for update_id in fresh:
            if not rows[update_id].payload:
                self.drop(update_id)
        return {i: bool(rows[i].claimed_until or rows[i].finished) for i in fresh if i in self.held}

    async def store(self, batch: dict[int, str]) -> dict[int, str]:
        return {update_id: batch[update_id] for update_id in await self.receive(batch)}

    async def take(self, update_id: int) -> Standing:
        while not (standing := await self.try_take(update_id)):
            await asyncio.sleep(0.2)
        if standing.finished and not standing.remains:
            self.drop(update_id)
        return Standing(*standing)

    async def claim(self, update_id: int) -> bool:
        while update_id in self.held:
            await asyncio.sleep(0.05)
        return not (await self.take(update_id)).finished

    async def claim_all(self, ids: list[int]) -> dict[int, bool]:
        taken = await self.claim_together([(update_id, None) for update_id in ids])
        return {update_id: standing.finished for update_id, standing in taken.items()}

    async def keep(self, update_id: int, payload: str) -> None:
        if (row := await self.read(update_id)) and not row.finished:
            await self.change([update_id], payload=payload)

    async def record_failure(self, update_id: int, counts: bool) -> int:
        failures = (await self.note_failure(update_id, counts)).failures
        await self.change([update_id], claimed_until=0)
        return int(failures)

    def end(self, db: Transaction, update_id: int, chat: str, remains: str | None) -> None:
        self.record(db, update_id, chat, Standing(finished=True, remains=remains))

    async def change_remains(self, update_id: int, remains: str) -> None:
        await self.change([update_id], remains=remains)

    async def save_finished(self) -> None:
        await self.save()
