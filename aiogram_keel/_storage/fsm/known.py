"""Spares the query for a dialog that does not exist. aiogram asks for one on every update.

The process that polls is as a rule the only one that writes dialogs, so it can know their keys. It
says so in a row. Any other writer deletes that row, and then the poller asks the database again.
"""

import time
from collections.abc import Iterable

from sqlalchemy import delete, select

from ..database import Database, Transaction
from ..queues.lease import Lease
from ..tables import fsm, leases

ROW = "fsm-keys"
BITS = 2**23  # a megabyte. Keys that share a bit only cost a query
REREAD = 30  # seconds, or more for a large table
CALM = 2  # seconds without another writer, before all keys are read again


class KnownKeys:
    """A key is never taken out, so no order of a clearing and a setting can hide a dialog."""

    def __init__(self, database: Database) -> None:
        self.database, self.bits = database, bytearray(BITS // 8)
        self.lease: Lease | None = None  # the inbox's, while the row is ours
        self.is_complete = False
        self.read_after = 0.0

    @property
    def is_sole_writer(self) -> bool:
        return bool(self.lease and self.lease.held and time.time() < self.lease.valid_until)

    def lacks(self, key: str) -> bool:
        byte, bit = divmod(hash(key) % BITS, 8)
        return self.is_complete and self.is_sole_writer and not self.bits[byte] >> bit & 1

    def add(self, keys: Iterable[str]) -> None:
        for key in keys:
            byte, bit = divmod(hash(key) % BITS, 8)
            self.bits[byte] |= 1 << bit

    async def before_storing(self, db: Transaction, keys: list[str]) -> None:
        self.add(keys)
        ours = f"fsm:{self.lease.name.partition(':')[0]}:" if self.lease else ""
        if not (self.is_sole_writer and all(key.startswith(ours) for key in keys)):
            await db.execute(delete(leases).where(leases.c.name.startswith(ROW)))

    async def keep_up(self, lease: Lease, is_polling: bool) -> None:
        """Call it twice a second. That is how long a script's write can go unseen."""
        name = f"{ROW}:{lease.name}"
        if not lease.held:
            self.lease, self.is_complete, self.read_after = None, False, 0
            if is_polling and await lease.rival():  # it stands by, but its routes and jobs run
                async with self.database.transaction(urgent=True) as db:
                    await db.execute(delete(leases).where(leases.c.name == name))
            return
        async with self.database.reading(urgent=True) as connection:
            holder = await connection.scalar(select(leases.c.holder).where(leases.c.name == name))
        if not self.lease or holder != lease.holder:
            self.read_after = time.monotonic() + CALM if self.lease else 0
            self.is_complete, ours = False, {"holder": lease.holder, "expires_at": 0}
            add = self.database.insert(leases).values(name=name, **ours)
            async with self.database.transaction(urgent=True) as db:
                await db.execute(add.on_conflict_do_update(index_elements=["name"], set_=ours))
            self.lease = lease
        if (began := time.monotonic()) >= self.read_after:  # and now and then, for plain SQL
            await self.read_all()
            self.is_complete = True
            self.read_after = began + max(REREAD, 500 * (time.monotonic() - began))

    async def read_all(self) -> None:
        page = [""]
        while page:
            query = select(fsm.c.key).where(fsm.c.key > page[-1]).order_by(fsm.c.key).limit(2000)
            async with self.database.reading(urgent=True) as connection:
                self.add(page := list(await connection.scalars(query)))
