"""Banned senders: stored in the database, looked up in memory."""

import asyncio

from sqlalchemy import delete, select

from aiogram_keel import Database, Transaction
from storage.tables import bans


class Bans:
    def __init__(self, database: Database) -> None:
        self.database = database
        self.ids: set[int] = set()
        self.reloading = asyncio.Lock()  # an older reading must not overwrite a newer one

    async def reload(self) -> None:
        async with self.reloading, self.database.reading(urgent=True) as connection:
            self.ids = set(await connection.scalars(select(bans.c.sender_id)))

    async def add(self, db: Transaction, sender_id: int) -> None:
        await db.execute(
            self.database.insert(bans).values(sender_id=sender_id).on_conflict_do_nothing()
        )
        await db.commit()
        await self.reload()

    async def remove(self, db: Transaction, sender_id: int) -> None:
        await db.execute(delete(bans).where(bans.c.sender_id == sender_id))
        await db.commit()
        await self.reload()
