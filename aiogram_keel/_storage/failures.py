"""Failed work that is kept: to list, to retry and to drop. Take it as `failures`."""

import json
import time
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from aiogram.fsm.storage.base import BaseStorage, StorageKey
from sqlalchemy import ColumnElement, and_, bindparam, delete, func, or_, select, true, update

from . import journal
from .database import Transaction
from .fsm.stores import SharedStorage
from .queues.kept import ASKED, FORCED, NAMED, NO_HANDLER, Kept
from .queues.schedule import Job
from .tables import failure_causes as causes
from .tables import failures, updates

_HOUR, _ALERTS_AN_HOUR, _GATHERED = 3600, 10, "*"
_EXPIRES = ("pre_checkout_query", "shipping_query", "inline_query")
_UNDER_WAY = "a retry of it is under way"
_IS_IDLE = (failures.c.asked == 0) & failures.c.running_as.is_(None)
_PAGE = 5000  # ids in one statement


@dataclass(frozen=True)
class Choice:
    """Which records. Each field that is set narrows it."""

    ids: Sequence[int] = ()
    user: int | None = None
    name: str | None = None  # a part of the handler's or the job's
    cause: str | None = None
    up_to: int | None = None  # an id


@dataclass
class Cause:
    """The records that failed in one handler, with one type of error, at one place."""

    key: str
    name: str
    error: str
    place: str
    count: int
    last_id: int  # 0 if none of them is kept


async def fsm_objection(storage: BaseStorage, dialog: dict[str, Any]) -> str | None:
    key = StorageKey(**dialog["key"])
    if await storage.get_state(key) != dialog["state"]:
        return "it would meet another FSM state"
    data = json.loads(json.dumps(await storage.get_data(key), default=repr, skipkeys=True))
    return "it would meet other FSM data" if data != dialog["data"] else None


def is_one_handler(first: Any, second: Any) -> bool:
    """What failed on its way to a handler may have been for any."""
    return len({first.name, second.name} - {NO_HANDLER}) <= 1


class Failures:
    def __init__(self, kept: Kept, fsm_storage: BaseStorage | None, any_bot: bool = False) -> None:
        self.kept, self._fsm_storage = kept, fsm_storage
        self._ours = true() if any_bot else kept.ours

    def _where(self, choice: Choice) -> ColumnElement[bool]:
        column, parts = failures.c, [self._ours]
        if choice.ids:
            parts.append(column.id.in_(choice.ids))
        if choice.user is not None:
            parts.append(or_(column.sender_id == choice.user, column.chat_id == choice.user))
        if choice.name:
            parts.append(column.name.icontains(choice.name, autoescape=True))
        if choice.cause:
            parts.append(column.cause == choice.cause)
        if choice.up_to is not None:
            parts.append(column.id <= choice.up_to)
        return and_(*parts)

    async def records(self, db: Transaction, choice: Choice, whole: bool = False) -> list[Any]:
        """Rows of `bot_failures`, newest first. Only a whole one has `details` and `payload`."""
        left_out = ["request"]  # which an older schema lacks
        left_out += [] if whole else ["details", "payload"]
        columns = [each for each in failures.c if each.name not in left_out]
        query = select(*columns).where(self._where(choice))
        return list(await db.execute(query.order_by(failures.c.at.desc(), failures.c.id.desc())))

    async def causes(self, db: Transaction) -> list[Cause]:
        """Newest first."""
        same = failures.c["cause", "name", "error", "place"]
        query = select(*same, func.count(), func.max(failures.c.id)).where(self._ours)
        rows: Any = await db.execute(query.group_by(*same).order_by(func.max(failures.c.at).desc()))
        return [Cause(*row) for row in rows]

    async def drop(self, db: Transaction, choice: Choice) -> int:
        gone = delete(failures).where(self._where(choice))
        rows = (await db.execute(gone.returning(*failures.c["bot_id", "token", "is_money"]))).all()
        await journal.on_drop(db, [row for row in rows if row.is_money])
        return len(rows)

    async def retry(
        self,
        db: Transaction,
        choice: Choice,
        force: bool = False,
        asked_at: float | None = None,
        dry_run: bool = False,
    ) -> tuple[list[int], dict[int, str]]:
        """Ask the running bot to handle these again. Return their ids, and why others are skipped.

        A retry that has ended since `asked_at` has answered this request too.
        """
        asked_at, asked = asked_at or time.time(), list[int]()
        wanted, skipped = await self._sort_out(db, choice, force)
        if dry_run:
            return wanted, skipped
        ask = update(failures).where(_IS_IDLE, failures.c.tried_at < asked_at)
        ask = ask.values(asked=FORCED if force else NAMED if choice.ids else ASKED, note=None)
        for start in range(0, len(wanted), _PAGE):
            page = ask.where(failures.c.id.in_(wanted[start : start + _PAGE]))
            asked += (await db.execute(page.returning(failures.c.id))).scalars()
        if notes := [{"record": each, "note": why} for each, why in skipped.items()]:
            await db.execute(
                update(failures).where(_IS_IDLE, failures.c.id == bindparam("record")), notes
            )
        skipped |= dict.fromkeys(set(wanted) - set(asked), _UNDER_WAY)
        self.kept.schedule.changed.set()
        return sorted(asked), skipped

    async def _sort_out(
        self, db: Transaction, choice: Choice, force: bool
    ) -> tuple[list[int], dict[int, str]]:
        albums = select(failures.c.album).where(self._where(choice)).correlate(None)
        chosen = self._where(choice) | (self._ours & failures.c.album.in_(albums))
        columns = [each for each in failures.c if each.name != "payload"]
        rows = list(await db.execute(select(*columns).where(chosen).order_by(failures.c.id)))
        is_begun = ~_IS_IDLE | failures.c.marked
        under_way = select(*failures.c["id", "request", "name"]).where(self._ours, is_begun)
        running, skipped = defaultdict[str | None, list[Any]](list), {}
        for row in await db.execute(under_way):
            running[row.request].append(row)
        for row in reversed(rows):  # of one request, the last is likeliest to fit its dialog
            why = await self._objection(db, row, force, bool(choice.ids))
            if not (why or force or choice.ids) and row.request:
                same = (r for r in running[row.request] if is_one_handler(r, row))
                why = next((f"it is the same request as {each.id}" for each in same), None)
            if why:
                skipped[row.id] = why
            else:
                running[row.request].append(row)
        held_back = {row.album for row in rows if row.album and row.id in skipped}
        for row in rows:
            if row.album in held_back:
                skipped.setdefault(row.id, "another item of its album is skipped")
        return [row.id for row in rows if row.id not in skipped], skipped

    async def _objection(self, db: Transaction, row: Any, force: bool, named: bool) -> str | None:
        details = self.kept.details_in(row)
        if row.asked or row.running_as:
            return _UNDER_WAY
        if details["type"] in _EXPIRES:
            return "the query has expired"
        if details.get("returned") and not (force and named):
            return "its handler returned, so it may have been done. It takes its id and --force"
        if force:
            return None
        if row.marked:
            return "it has left a mark, so a part of it would be done twice"
        if why := await self.kept.objection(db, row, named):
            return why
        dialog, storage = details.get("fsm"), self._fsm_storage
        if not (dialog and dialog["is_ours"] and storage) or details.get("answer"):
            return None
        why = await fsm_objection(storage, dialog)
        is_unsure = isinstance(storage, SharedStorage) and storage.link.failed_at
        return None if is_unsure else why  # the bot looks again

    async def left_of(self, db: Transaction, tokens: Collection[str]) -> tuple[list[Any], bool]:
        """The records of a retry that are still kept, and whether any of it is under way.

        It goes by tokens, as one whose answer fails after its commit is kept under a new id.
        """
        query = select(updates.c.payload).where(updates.c.update_id < 0, updates.c.finished)
        payloads = (await db.execute(query.where(updates.c.payload.is_not(None)))).scalars()
        answering = {json.loads(each).get("retry", [""])[0] for each in payloads}
        left = [row for row in await self.records(db, Choice()) if row.token in tokens]
        is_waiting = any(row.asked or row.running_as for row in left)
        return left, is_waiting or not answering.isdisjoint(tokens)

    # Alerts.

    def alert_with(self, job: Job) -> None:
        """In a start-up hook. The job runs, on one replica, when there is something to tell."""
        self.kept.alert = job

    async def take_untold(self, db: Transaction) -> tuple[list[Cause], list[Cause]]:
        """The causes to tell of one by one, and those to gather. They count as told from now on.

        Each is told once an hour at most. Those over ten in an hour are gathered, once an hour.
        """
        now, ours = self.kept.schedule.now(), causes.c.bot_id == self.kept.bot_id
        rows = list(await db.execute(select(causes).where(ours).order_by(causes.c.cause)))
        recent = {row.cause: row.told_at for row in rows if row.told_at > now - _HOUR}
        room = max(_ALERTS_AN_HOUR - len(recent.keys() - {_GATHERED}), 0)
        due = [row for row in rows if row.untold and row.cause not in recent]
        due = due[:room] if _GATHERED in recent else due
        kept, told = {cause.key: cause for cause in await self.causes(db)}, list[Cause]()
        for row in due:
            as_read = ours & (causes.c.cause == row.cause) & (causes.c.told_at == row.told_at)
            take = update(causes).where(as_read).values(untold=0, told_at=now)
            is_taken = (await db.execute(take.returning(causes.c.cause))).first()
            if is_taken and (row.cause in kept or not self.kept.seconds):
                not_kept = Cause(row.cause, row.name, row.error, row.place, row.untold, 0)
                told.append(kept.get(row.cause, not_kept))
        if told[room:]:
            row_values = {"bot_id": self.kept.bot_id, "cause": _GATHERED, "untold": 0}
            add = db.database.insert(causes).values(name="", error="", place="", **row_values)
            key, when = ["bot_id", "cause"], {"told_at": now}
            await db.execute(add.values(when).on_conflict_do_update(index_elements=key, set_=when))
        if sum(bool(row.untold) for row in rows) > len(due):
            await self.kept.alert_at(db, min(recent.values()) + _HOUR + 1)
        return told[:room], told[room:]
