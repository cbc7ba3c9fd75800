"""Check-ins: one for each user and day."""

import calendar
from collections.abc import AsyncIterator, Sequence
from datetime import date, datetime
from typing import Any

from aiogram.types import User
from sqlalchemy import Date, bindparam, func, select, text

from storage.database import Transaction
from storage.tables import checkins

# Both databases take this ON CONFLICT, for which SQLAlchemy has no portable spelling.
ADD = text("""
    INSERT INTO checkins (user_id, day, time, name, username, streak)
    VALUES (:user_id, :day, :time, :name, :username, 1 + coalesce((
        SELECT max(streak) FROM checkins WHERE user_id = :user_id AND day >= :since AND day < :day
    ), 0))
    ON CONFLICT DO NOTHING RETURNING streak
""").bindparams(bindparam("day", type_=Date), bindparam("since", type_=Date))


async def add(db: Transaction, user: User, now: datetime, last_workday: date) -> int | None:
    """Return the user's streak, or None if they have checked in today."""
    who = {"user_id": user.id, "name": user.full_name, "username": user.username}
    when = {"day": now.date(), "time": f"{now:%H:%M:%S}", "since": last_workday}
    return (await db.execute(ADD, who | when)).scalar()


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
