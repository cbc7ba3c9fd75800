"""Failed work that is kept: to list, to retry and to drop. Take it as `failures`."""

import json
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from aiogram.fsm.storage.base import BaseStorage, StorageKey
from sqlalchemy import ColumnElement, and_, delete, func, or_, select, true, update

from .database import Transaction
from .fsm.stores import SharedStorage
from .queues.kept import ASKED, FORCED, Kept
from .queues.schedule import CANCELLED, Job
from .tables import failure_causes as causes
from .tables import failures

_HOUR, _ALERTS_AN_HOUR, _GATHERED = 3600, 10, "*"
_EXPIRES = ("pre_checkout_query", "shipping_query", "inline_query")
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
        columns = [each for each in failures.c if whole or each.name not in ("details", "payload")]
        query = select(*columns).where(self._where(choice))
        return list(await db.execute(query.order_by(failures.c.at.desc(), failures.c.id.desc())))

    async def causes(self, db: Transaction) -> list[Cause]:
        """Newest first."""
        same = failures.c["cause", "name", "error", "place"]
        query = select(*same, func.count(), func.max(failures.c.id)).where(self._ours)
        rows: Any = await db.execute(query.group_by(*same).order_by(func.max(failures.c.at).desc()))
        return [Cause(*row) for row in rows]

    async def drop(self, db: Transaction, choice: Choice) -> int:
        gone = delete(failures).where(self._where(choice)).returning(failures.c.id)
        return len((await db.execute(gone)).all())

    async def retry(
        self, db: Transaction, choice: Choice, force: bool = False, asked_at: float | None = None
    ) -> tuple[list[int], dict[int, str]]:
        """Ask the running bot to handle these again. Return their ids, and why others are skipped.

        A retry that has ended since `asked_at` has answered this request too.
        """
        asked_at, skipped = asked_at or time.time(), {}
        albums = select(failures.c.album).where(self._where(choice)).correlate(None)
        chosen = self._where(choice) | (self._ours & failures.c.album.in_(albums))
        columns = failures.c["id", "marked", "album", "job_key", "details"]
        rows = list(await db.execute(select(*columns).where(chosen).order_by(failures.c.id)))
        for row in rows:
            if why := await self._objection(row, force):
                skipped[row.id] = why
        held_back = {row.album for row in rows if row.album and row.id in skipped}
        for row in rows:
            if row.album in held_back:
                skipped.setdefault(row.id, "another item of its album is skipped")
        wanted, asked = [row.id for row in rows if row.id not in skipped], list[int]()
        is_idle = (failures.c.asked == 0) & failures.c.running_as.is_(None)
        ask = update(failures).values(asked=FORCED if force else ASKED, note=None)
        ask = ask.where(is_idle, failures.c.tried_at < asked_at)
        for start in range(0, len(wanted), _PAGE):
            page = ask.where(failures.c.id.in_(wanted[start : start + _PAGE]))
            asked += (await db.execute(page.returning(failures.c.id))).scalars()
        skipped |= dict.fromkeys(set(wanted) - set(asked), "a retry of it is under way")
        self.kept.schedule.changed.set()
        return sorted(asked), skipped

    async def _objection(self, row: Any, force: bool) -> str | None:
        details = json.loads(self.kept.secrets.restore(row.details))
        if details["type"] in _EXPIRES:
            return "the query has expired"
        if force:
            return None
        if row.marked:
            return "it has left a mark, so a part of it would be done twice"
        if row.job_key == CANCELLED:
            return "jobs.cancel has been called for it"
        dialog, storage = details.get("fsm"), self._fsm_storage
        if not (dialog and dialog["is_ours"] and storage) or details.get("answer"):
            return None
        state = await storage.get_state(key := StorageKey(**dialog["key"]))
        data = json.loads(json.dumps(await storage.get_data(key), default=repr, skipkeys=True))
        if isinstance(storage, SharedStorage) and storage.link.failed_at:  # the bot looks again
            return None
        if state != dialog["state"]:
            return "it would meet another FSM state"
        return "it would meet other FSM data" if state and data != dialog["data"] else None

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
