"""A right that one process has at a time. It is a row, so it works through a pooler too."""

import secrets
import time
from collections.abc import Awaitable, Callable
from typing import Any

from sqlalchemy import Result, Update, delete, select, update

from ..database import Database, Transaction
from ..tables import leases


async def renew_in(db: Transaction, renewal: Callable[[], Update]) -> Result[Any]:
    """A wait for the lock, or a handler that blocks the event loop, must not use up the term."""
    await db.session.connection()
    began = time.monotonic()
    result = await db.execute(renewal())
    is_in_time = time.monotonic() - began < db.database.timings.renew_every
    return result if is_in_time else await db.execute(renewal())


class Lease:
    def __init__(self, database: Database, name: str, role: str = "") -> None:
        self.database, self.name, self.role = database, name, role
        self.token = secrets.token_hex(8)
        self.valid_until = 0.0
        self.on_lost: Callable[[], object] = lambda: None

    @property
    def holder(self) -> str:
        return f"{self.role}:{self.token}"

    async def rival(self) -> str | None:
        """The role of the other process that holds it, if one does."""
        query = select(leases.c.holder).where(
            leases.c.name == self.name,
            leases.c.holder != self.holder,
            leases.c.expires_at > time.time(),
        )
        async with self.database.reading(urgent=True) as connection:
            holder: str | None = await connection.scalar(query)
        return holder and holder.partition(":")[0]

    @property
    def held(self) -> bool:
        return self in self.database.leases

    @held.setter
    def held(self, held: bool) -> None:
        (self.database.leases.add if held else self.database.leases.discard)(self)

    async def take(self) -> bool:
        if await self.rival() is not None:
            return False
        async with self.database.transaction(urgent=True) as db:
            await db.session.connection()
            if time.monotonic() < self.database.permits.calm_at:  # its holder could not renew it
                return False
            until = (now := time.time()) + self.database.timings.lease
            values = {"holder": self.holder, "expires_at": until}
            insert = self.database.insert(leases).values(name=self.name, **values)
            free = (leases.c.expires_at <= now) | (leases.c.holder == self.holder)
            upsert = insert.on_conflict_do_update(index_elements=["name"], set_=values, where=free)
            taken = bool((await db.execute(upsert.returning(leases.c.name))).first())
        self.held, self.valid_until = taken, until
        return taken

    def renewal(self) -> Update:
        ours = update(leases).where(leases.c.name == self.name, leases.c.holder == self.holder)
        until = time.time() + self.database.timings.lease
        return ours.values(expires_at=until).returning(leases.c.expires_at)

    async def renew(self) -> None:
        """A lease that ran out is still ours if nobody has taken it meanwhile."""
        if not self.held:
            return
        async with self.database.transaction(urgent=True) as db:
            until = (await renew_in(db, self.renewal)).scalar()
        if until:
            self.valid_until = until
        elif self.held:
            self.held = False
            self.on_lost()

    async def is_still_ours(self) -> bool:
        if time.time() > self.valid_until:
            await self.renew()
        return self.held

    async def release(self) -> None:
        if self.held:
            self.held = False
            ours = delete(leases).where(leases.c.name == self.name, leases.c.holder == self.holder)
            async with self.database.transaction(urgent=True) as db:
                await db.execute(ours)


def presence(database: Database) -> Callable[[], Awaitable[None]]:
    """All processes keep renewing one row, from which `restore` knows that a bot is running."""

    async def show_presence() -> None:
        until = {"expires_at": time.time() + database.timings.lease}
        add = database.insert(leases).values(name="running", holder="", **until)
        async with database.transaction(urgent=True) as db:
            await db.execute(add.on_conflict_do_update(index_elements=["name"], set_=until))

    return show_presence
