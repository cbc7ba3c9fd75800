"""Check-ins: one for each user and day."""

import calendar
from collections.abc import AsyncIterator, Sequence
from datetime import date, datetime
from typing import Any

from aiogram.types import User
from sqlalchemy import bindparam, func, insert, select
from sqlalchemy.exc import IntegrityError

from aiogram_keel import LostRace, Transaction
from storage.tutorial_tables import checkins

RECENT = select(*checkins.c["user_id", "day", "streak"]).where(
    checkins.c.user_id.in_(bindparam("users")), checkins.c.day >= bindparam("since")
)


async def add(db: Transaction, user: User, now: datetime, last_workday: date) -> int | None:
    """Return the user's streak, or None if they have checked in today."""
    today = now.date()
    streaks = (await db.look_up(recent_streaks, (user.id, last_workday)))[user.id]
    if today in streaks:
        return None
    streak = 1 + max((n for day, n in streaks.items() if last_workday <= day < today), default=0)
    who = {"user_id": user.id, "name": user.full_name, "username": user.username}
    db.defer(store, {**who, "day": today, "time": f"{now:%H:%M:%S}", "streak": streak})
    return streak


async def recent_streaks(
    db: Transaction, keys: list[tuple[int, date]]
) -> dict[int, dict[date, int]]:
    streaks: dict[int, dict[date, int]] = {user_id: {} for user_id, _ in keys}
    since = min(day for _, day in keys)
    for row in await db.execute(RECENT, {"users": list(streaks), "since": since}):
        streaks[row.user_id][row.day] = row.streak
    return streaks


async def store(db: Transaction, rows: list[dict[str, Any]]) -> None:
    try:
        await db.execute(insert(checkins), rows)
    except IntegrityError:  # two presses at once: only one of them may be thanked
        raise LostRace from None


async def count(db: Transaction, day: date) -> int:
    result = await db.execute(select(func.count()).where(checkins.c.day == day))
    return int(result.scalar_one())


async def of_month(db: Transaction, first_day: date) -> AsyncIterator[Sequence[Sequence[Any]]]:
    """Yield the rows in pages, so that other chats are served in between."""
    last_day = first_day.replace(day=calendar.monthrange(first_day.year, first_day.month)[1])
    query = (
        select(*checkins.c["user_id", "name", "username", "day", "time"])
        .where(checkins.c.day.between(first_day, last_day))
        .order_by(checkins.c.day, checkins.c.time)
    )
    async with db.database.reading() as connection, connection.stream(query) as rows:
        async for page in rows.partitions(200):
            yield page
