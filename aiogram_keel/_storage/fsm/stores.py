"""Where FSM state is stored: in the database, or on Redis."""

import asyncio
import re
import time
from typing import TYPE_CHECKING, Any

from aiogram.fsm.storage.base import DefaultKeyBuilder
from sqlalchemy import Text, bindparam, case, delete, exists, func, select, update

from ..._project import get_logger
from ..database import Database, Transaction, expose, look_up
from ..sql.lazy import own_unit
from ..tables import fsm
from ..work import current_work
from .changes import FSM_SECONDS, ExpiringStorage, Lifetime, Texts, dialog_of, parts_of
from .known import KnownKeys

if TYPE_CHECKING:
    from ..redis_link import RedisLink

logger = get_logger("storage.stores")

PAGE = 1000  # keys in one call to Redis
LOOK_EVERY = 86400  # seconds: an older release may still be running, and its keys last a week

# `expires_at` is a week after the row's last change, whatever FSM_DAYS is.
other, length = fsm.alias("other"), func.length(fsm.c.key)
OTHER_PART = case(
    (fsm.c.key.like("%:state"), func.substr(fsm.c.key, 1, length - 5, type_=Text) + "data"),
    else_=func.substr(fsm.c.key, 1, length - 4, type_=Text) + "state",
)
IS_FORGOTTEN = (fsm.c.expires_at < bindparam("limit")) & ~exists().where(
    other.c.key == OTHER_PART, other.c.expires_at >= bindparam("limit")
).correlate(fsm)
SELECT = select(fsm.c.key, fsm.c.value).where(fsm.c.key.in_(bindparam("keys")))
SELECT_FRESH = SELECT.where(~IS_FORGOTTEN)

# KEYS: the times, and a dialog's state and data. ARGV: the dialog, the limit, now, and then for
# each part "" to leave it, "-" to delete it, or "+" and its text.
CHANGE = """
local changed = redis.call('ZSCORE', KEYS[1], ARGV[1])
if changed and tonumber(changed) < tonumber(ARGV[2]) then redis.call('DEL', KEYS[2], KEYS[3]) end
for part = 2, 3 do
    local order = ARGV[part + 2]
    if order == '-' then redis.call('DEL', KEYS[part])
    elseif order ~= '' then redis.call('SET', KEYS[part], order:sub(2)) end
end
if redis.call('EXISTS', KEYS[2], KEYS[3]) == 0 then redis.call('ZREM', KEYS[1], ARGV[1])
elseif ARGV[4] .. ARGV[5] ~= '' then redis.call('ZADD', KEYS[1], ARGV[3], ARGV[1]) end
"""
# KEYS: the times, and one part. ARGV: its dialog, and the time a week ago.
KEEP = """
local left = redis.call('TTL', KEYS[2])
if left < 0 then return 0 end
local changed = math.max(ARGV[2] + left, redis.call('ZSCORE', KEYS[1], ARGV[1]) or 0)
redis.call('ZADD', KEYS[1], changed, ARGV[1])
return redis.call('PERSIST', KEYS[2])
"""


def locking_transaction() -> Transaction | None:
    """This task's that has uncommitted writes, or that of the route or round that started it."""
    work = current_work()
    is_locking = work.is_working and not work.collects_fsm and work.unit.lazy in work.locking
    unit = own_unit() or (work.unit if is_locking else None)
    return expose(unit) if unit else None


class DatabaseStorage(ExpiringStorage):
    def __init__(self, database: Database, lifetime: Lifetime | None = None) -> None:
        super().__init__(lifetime)
        self._database, self.known = database, KnownKeys(database)

    @property
    def _limit(self) -> dict[str, float]:
        return {"limit": self._lifetime.limit() + FSM_SECONDS} if self._lifetime.days else {}

    def stage(self, db: Transaction) -> Texts:
        if texts := super().stage(db):
            db.defer(self._store, texts)
        return {}

    async def forget_old(self) -> None:
        if self._lifetime.days:
            async with self._database.transaction(urgent=True) as db:
                await db.execute(delete(fsm).where(IS_FORGOTTEN), self._limit)

    async def _names(self, prefix: str) -> list[str]:
        query = select(fsm.c.key).where(fsm.c.key.startswith(prefix, autoescape=True))
        async with self._database.reading(urgent=True) as connection:
            return list(await connection.scalars(query))

    async def _read(self, name: str) -> str | None:
        if self.known.lacks(name):
            return None
        if db := locking_transaction():  # only this connection sees its own writes
            return (await self._select(db, [name])).get(name)
        return (await look_up(self._database, self._select, name)).get(name)

    async def _write(self, texts: Texts) -> None:
        if db := locking_transaction():  # another would wait for this one
            await self._store(db, [texts])
        else:
            async with self._database.transaction() as db:
                db.defer(self._store, texts)

    async def _select(self, db: Transaction, keys: list[str]) -> dict[str, str]:
        query = SELECT_FRESH if self._lifetime.days else SELECT
        return {row.key: row.value for row in await db.execute(query, {"keys": keys} | self._limit)}

    async def _store(self, db: Transaction, changes: list[Texts]) -> None:
        texts = {name: text for each in changes for name, text in each.items()}
        gone = [name for name, text in texts.items() if text is None]
        until = self._lifetime.now() + FSM_SECONDS
        if self._lifetime.days:  # or a new state would bring back the forgotten data
            both = fsm.c.key.in_([part for name in texts for part in parts_of(name)])
            await db.execute(delete(fsm).where(both, IS_FORGOTTEN), self._limit)
        if gone:
            await db.execute(delete(fsm).where(fsm.c.key.in_(gone)))
        if rest := {part for name in gone for part in parts_of(name)} - texts.keys():
            await db.execute(update(fsm).where(fsm.c.key.in_(rest)).values(expires_at=until))
        if kept := sorted(texts.keys() - gone):
            await self.known.before_storing(db, kept)
            insert = self._database.insert(fsm)
            upsert = insert.on_conflict_do_update(
                index_elements=["key"], set_={"value": insert.excluded.value, "expires_at": until}
            )
            await db.execute(
                upsert, [{"key": name, "value": texts[name], "expires_at": until} for name in kept]
            )


class SharedStorage(ExpiringStorage):
    """On Redis, in the format of aiogram's RedisStorage. While Redis is away, in memory.

    No key expires by itself. A sorted set has the time of each dialog's last change.
    """

    def __init__(self, link: "RedisLink", lifetime: Lifetime | None = None) -> None:
        super().__init__(lifetime)
        self.link, self._times = link, f"{link.prefix}:fsm-changed"
        self._keys = DefaultKeyBuilder(
            prefix=f"{link.prefix}:fsm", with_business_connection_id=True, with_destiny=True
        )
        self._look_at = 0.0
        self._writing: dict[asyncio.Event, set[str]] = {}

    async def _read(self, name: str) -> str | None:
        return await self.link.insist(self._read_shared, super()._read, name)

    async def _write(self, texts: Texts) -> None:
        """An older change of the same dialog may be waiting, and must not land after this one."""
        dialogs, done = set(map(dialog_of, texts)), asyncio.Event()
        earlier = [event for event, theirs in self._writing.items() if theirs & dialogs]
        self._writing[done] = dialogs
        try:
            for event in earlier:
                with current_work().waits:
                    await event.wait()
            await self.link.insist(self._write_shared, super()._write, texts)
        finally:
            del self._writing[done]
            done.set()

    async def _names(self, prefix: str) -> list[str]:
        with self.link.unless_away():
            return await self._scan(f"{prefix}*")
        return await super()._names(prefix)

    async def _scan(self, pattern: str) -> list[str]:
        cursor, names = None, list[str]()
        while cursor != 0:
            cursor, page = await self.link.soon(self.link.redis.scan(cursor or 0, pattern, PAGE))
            names += map(decoded, page)
        return names

    async def _read_shared(self, name: str) -> str | None:
        changed = self._lifetime.days and await self.link.redis.zscore(self._times, dialog_of(name))
        if changed and changed < self._lifetime.limit():
            return None
        text = await self.link.redis.get(name)
        return None if text is None else decoded(text)

    async def _write_shared(self, texts: Texts, dialogs: Any = ()) -> None:
        orders = {name: "-" if text is None else f"+{text}" for name, text in texts.items()}
        async with self.link.redis.pipeline() as together:
            for dialog in {*map(dialog_of, texts), *dialogs}:
                parts = parts_of(f"{dialog}:")
                times = self._lifetime.limit(), self._lifetime.now()
                changes = (orders.get(part, "") for part in parts)
                together.eval(CHANGE, 3, self._times, *parts, dialog, *map(str, times), *changes)
            await together.execute()

    async def catch_up(self) -> None:
        await self.link.look_again()
        with self.link.unless_away():
            if time.monotonic() >= self._look_at:
                await self._copy_aiograms(is_wanted=not await self._keep_older_keys())
                self._look_at = time.monotonic() + LOOK_EVERY

    async def forget_old(self) -> None:
        await super().forget_old()
        with (link := self.link).unless_away():
            old = (self._times, "-inf", f"({self._lifetime.limit()}", 0, PAGE)
            while dialogs := await link.soon(link.redis.zrangebyscore(*old)):
                await link.soon(self._write_shared({}, map(decoded, dialogs)))

    async def _keep_older_keys(self) -> int:
        """Earlier releases let each key expire after a week."""
        names, count = await self._scan(f"{self._keys.prefix}:*"), 0
        a_week_ago = str(self._lifetime.now() - FSM_SECONDS)
        for start in range(0, len(names), PAGE):
            async with self.link.redis.pipeline(transaction=False) as together:
                for name in names[start : start + PAGE]:
                    together.eval(KEEP, 2, self._times, name, dialog_of(name), a_week_ago)
                count += sum(await self.link.soon(together.execute()))
        return count

    async def _copy_aiograms(self, is_wanted: bool) -> None:
        """Once, at the bot's first start. The keys stay, for a way back or for another bot."""
        redis, soon, is_done = self.link.redis, self.link.soon, f"{self.link.prefix}:fsm-copied"
        bot_id = self.link.prefix.removeprefix("bot")
        shape = re.compile(rf"fsm:(?:{bot_id}:)?(-?\d+(?::-?\d+){{1,2}}):(?:(.+):)?(state|data)")
        is_wanted = is_wanted and not await soon(redis.exists(is_done))
        names = await self._scan("fsm:*") if is_wanted else []
        found = list(filter(None, map(shape.fullmatch, names)))
        for start in range(0, len(found), PAGE):
            page = found[start : start + PAGE]
            texts = await soon(redis.mget([match[0] for match in page]))
            async with redis.pipeline() as together:
                for match, text in zip(page, texts, strict=True):
                    dialog = f"{self._keys.prefix}:{match[1]}:{match[2] or 'default'}"
                    if text:
                        together.set(f"{dialog}:{match[3]}", text, nx=True)
                        together.zadd(self._times, {dialog: self._lifetime.now()})
                await soon(together.execute())
        if found:
            logger.info("Copied %d keys of dialogs that aiogram's RedisStorage had", len(found))
        await soon(redis.set(is_done, 1))


def decoded(text: bytes | str) -> str:
    return text.decode() if isinstance(text, bytes) else text
