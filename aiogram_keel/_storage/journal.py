"""The journal of money: a row for each kind of news and charge, whatever has become of it."""

from typing import Any

from sqlalchemy import ColumnElement, and_, case, exists, func, select, true, update

from .database import Transaction
from .tables import failures, payments

Row = dict[str, Any]
KEY = ("bot_id", "kind", "charge_id")
BEGAN = "began"
SERVED = ("stored", "handled")  # with an effect that we have seen, or on the handler's word
IS_SERVED = payments.c.outcome.in_(SERVED)


async def store(db: Transaction, rows: list[Row]) -> None:
    """A charge that has been served stays so, if Telegram tells of it again or an answer fails."""
    add = db.database.insert(payments)
    changes = {name: add.excluded[name] for name in ("name", "outcome", "token")}
    is_open = ~IS_SERVED | ((payments.c.outcome == "handled") & (add.excluded.outcome == "stored"))
    upsert = add.on_conflict_do_update(index_elements=KEY, set_=changes, where=is_open)
    for row in rows:  # one at a time, as two can be of one charge
        await db.execute(upsert, row)


async def is_served(db: Transaction, key: Row) -> bool:
    same = and_(*(payments.c[name] == key[name] for name in KEY))
    return bool((await db.execute(select(1).where(same, IS_SERVED))).first())


async def is_refunded(db: Transaction, key: Row) -> bool:
    refund = key | {"kind": "refunded_payment"}
    query = select(1).where(*(payments.c[name] == refund[name] for name in KEY))
    return key["kind"] == "successful_payment" and bool((await db.execute(query)).first())


async def on_drop(db: Transaction, records: list[Any]) -> None:
    """The owner has deleted these records of failed work."""
    for record in records:
        its = (payments.c.bot_id == record.bot_id) & (payments.c.token == record.token)
        await db.execute(update(payments).where(its, ~IS_SERVED).values(outcome="dropped"))


async def entries(db: Transaction, bot_id: int | None, sender_id: int | None = None) -> list[Any]:
    """Newest first. One that was stored, and whose answer then failed, counts as kept meanwhile."""
    its_record = (failures.c.bot_id == payments.c.bot_id) & (failures.c.token == payments.c.token)
    outcome = case((exists().where(its_record), "kept"), else_=payments.c.outcome).label("outcome")
    columns = [each for each in payments.c if each.name != "outcome"]
    ours: ColumnElement[bool] = payments.c.bot_id == bot_id if bot_id else payments.c.kind != BEGAN
    theirs = true() if sender_id is None else payments.c.sender_id == sender_id
    query = select(*columns, outcome).where(ours, theirs).order_by(payments.c.at.desc())
    return list(await db.execute(query))


async def began_at(db: Transaction) -> float:
    return float((await db.execute(select(func.min(payments.c.at)))).scalar() or 0)
