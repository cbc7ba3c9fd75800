"""The table `bot_failures`, as the running bot writes it. ../failures.py is for its owner.

state      its row            how it gets there
kept       neither is set     `store`, in the commit that finishes the update or job
asked      `asked` is set     a button or the command line
running    `running_as`       `move_to_inbox`: from there it is handled as any update is
gone                          `settle`, in the retry's final commit; or it is kept again
"""

import hmac
import json
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple, cast

from cachetools import LRUCache
from sqlalchemy import delete, func, insert, select, update

from ..._settings.model import Settings
from .. import journal
from ..database import Transaction
from ..tables import failure_causes as causes
from ..tables import failures, updates
from .functions import Job
from .progress import Progress
from .schedule import CANCELLED, REPLACED, Schedule, job_columns, new_id

Row = dict[str, Any]
ASKED, FORCED, NAMED = 1, 2, 3  # the last was chosen by its id, so it runs even as a repeat
NO_HANDLER = "a filter or middleware"  # as the name in a record
SUCCEEDED = "succeeded"  # takes the place of its request
FRESH = 5  # seconds in which a request that this process has kept may not be committed yet
ROUND = "every:"  # begins the token of a job of `jobs.every`, which has one record for a cause
STRING = re.compile(r'("(?:[^"\\]++|\\.)*+")(\s*:)?')
SHORT = 8  # characters


class Retry(NamedTuple):
    """It goes with a payload in the inbox, as a list under "retry"."""

    token: str
    update_id: int  # as Telegram gave it
    is_forced: bool
    name: str  # of the handler that failed
    is_named: bool = False


class Secrets:
    """A record holds a stand-in for each secret, so that a retry still gets what was there."""

    def __init__(self, settings: Settings) -> None:
        def stand_in(secret: str) -> str:
            digest = hmac.digest(settings.bot_token.encode(), secret.encode(), "sha256")
            return f"***{digest.hex()[:10]}***"

        # A job's arguments are JSON inside JSON.
        forms = {form for each in settings.secrets() for form in (each, json.dumps(each)[1:-1])}
        self.stand_ins = {secret: stand_in(secret) for secret in forms}

    def hide(self, document: str) -> str:
        return replace_in_values(document, self.stand_ins)

    def restore(self, document: str) -> str:
        return replace_in_values(document, {new: old for old, new in self.stand_ins.items()})


def replace_in_values(document: str, changes: dict[str, str]) -> str:
    """In the strings of a JSON text. A short password counts only as a whole word."""
    words = sorted(changes, key=len, reverse=True)
    shapes = (rf"(?<!\w){re.escape(w)}(?!\w)" if len(w) < SHORT else re.escape(w) for w in words)
    pattern = re.compile("|".join(shapes))

    def change(string: re.Match[str]) -> str:
        text = json.loads(string[1])
        is_a_fields_name = string[2] and text.isidentifier() and text.islower()
        if is_a_fields_name or not pattern.search(text):
            return string[0]
        return json.dumps(pattern.sub(lambda found: changes[found[0]], text)) + (string[2] or "")

    return STRING.sub(change, document)


class Kept:
    def __init__(self, schedule: Schedule, settings: Settings) -> None:
        self.schedule, self.database, self.bot_id = schedule, schedule.database, schedule.bot_id
        self.seconds = settings.keep_failed_days * 86400
        self.secrets = Secrets(settings)
        self.ours = failures.c.bot_id == self.bot_id
        self.alert: Job | None = None
        self.count = 0  # as last seen
        self.requests: dict[str, float] = {}  # those that are kept, and when this process kept one
        self.read_at: object = None  # what the table was like when they were read
        # The verdict on each album that is retried, and the records that have had it.
        self.albums = LRUCache[str, tuple[str | None, set[str]]](1000)
        self.is_on_a_page = False  # the playground's, which no command can look into

    async def store(self, db: Transaction, rows: list[Row]) -> None:
        """What is kept already has failed again. Once it has left a mark, it keeps that."""
        usual = {"bot_id": self.bot_id, "at": self.schedule.now(), "asked": 0, "running_as": None}
        rows = [usual | row for row in {row["token"]: row for row in rows}.values()]
        if self.seconds:
            add = self.database.insert(failures)
            changes: Row = {name: add.excluded[name] for name in rows[0] if name != "request"}
            self.requests |= {row["request"]: time.monotonic() for row in rows if row["request"]}
            changes["marked"] = add.excluded.marked | failures.c.marked
            key = ["bot_id", "token"]
            await db.execute(add.on_conflict_do_update(index_elements=key, set_=changes), rows)
            await self.trim(db)
        if self.alert:
            await self.count_causes(db, rows)
            await self.alert_at(db, self.schedule.now() + self.database.timings.gather_alerts)

    async def count_causes(self, db: Transaction, rows: list[Row]) -> None:
        add = self.database.insert(causes)
        more = {"untold": causes.c.untold + 1}
        fields = ("bot_id", "cause", "name", "error", "place")
        upsert = add.on_conflict_do_update(index_elements=["bot_id", "cause"], set_=more)
        in_order = sorted(rows, key=lambda row: row["cause"])
        await db.execute(upsert, [{"untold": 1} | {n: row[n] for n in fields} for row in in_order])

    async def alert_at(self, db: Transaction, moment: float) -> None:
        if self.alert:
            await self.schedule.run_by(db, moment, self.alert)

    async def trim(self, db: Transaction) -> None:
        """The largest cause gives way, oldest first. News of money never does."""
        count = (await db.execute(select(func.count()).where(self.ours))).scalar_one()
        over = count - self.database.timings.most_kept
        may_go = self.ours & ~failures.c.is_money
        sizes = select(failures.c.cause, func.count()).where(may_go).group_by(failures.c.cause)
        while over > 0:
            top: list[Any] = list(await db.execute(sizes.order_by(func.count().desc()).limit(2)))
            if not top:
                return
            number = max(min(over, top[0][1] - (top[1][1] if top[1:] else 0)), 1)
            oldest = select(failures.c.id).where(may_go, failures.c.cause == top[0].cause)
            oldest = oldest.order_by(failures.c.id).limit(number).correlate(None)
            await db.execute(delete(failures).where(failures.c.id.in_(oldest)))
            over -= number

    async def forget_old(self) -> None:
        now = self.schedule.now()
        is_idle = (failures.c.asked == 0) & failures.c.running_as.is_(None)
        is_told = (causes.c.untold == 0) & (causes.c.told_at < now - 86400)
        async with self.database.transaction(urgent=True) as db:
            old = failures.c.at < now - self.seconds
            await db.execute(delete(failures).where(self.ours, old, is_idle))
            await db.execute(delete(causes).where(causes.c.bot_id == self.bot_id, is_told))

    # Retries.

    async def is_any_asked(self) -> bool:
        """It also keeps `requests` current, so that an update needs no query to look there."""
        query = select(func.count(), func.max(failures.c.id), func.max(failures.c.asked))
        async with self.database.reading(urgent=True) as connection:
            self.count, last_id, asked = (await connection.execute(query.where(self.ours))).one()
            if self.read_at != (now := (self.count, last_id)):
                still = select(failures.c.request).where(self.ours, failures.c.request != SUCCEEDED)
                found, since = await connection.scalars(still.distinct()), time.monotonic() - FRESH
                fresh = {each: at for each, at in self.requests.items() if at > since}
                self.requests, self.read_at = dict.fromkeys(found, 0.0) | fresh, now
        return bool(asked)

    async def on_success(self, db: Transaction, requests: list[tuple[str, set[str]]]) -> None:
        """Their records stay, but no retry repeats them unasked.

        Each comes with the names of the bot's other handlers, as a fix may have renamed its own.
        """
        for request, others in requests:
            same = (failures.c.request == request) & failures.c.name.not_in(others)
            await db.execute(update(failures).where(self.ours, same).values(request=SUCCEEDED))
        self.read_at = None

    def details_in(self, record: Any) -> Row:
        return dict(json.loads(self.secrets.restore(record.details)))

    async def objection(self, db: Transaction, record: Any, is_named: bool) -> str | None:
        """What has happened since that a retry must not undo or repeat, apart from FSM changes."""
        details = self.details_in(record)
        if details.get("answer"):  # nothing else is left to do
            return None
        if record.job_key == CANCELLED:
            return "jobs.cancel has been called for it"
        if record.job_key == REPLACED:
            return "its key has been given to another job"
        if record.request == SUCCEEDED and not is_named:
            return "the same request has succeeded since, or may have"
        if (charge := details.get("charge")) and await journal.is_served(db, charge):
            return "its charge has been served since"
        if charge and await journal.is_refunded(db, charge):
            return "its charge has been refunded since"
        return None

    async def move_to_inbox(self, most: int, start_round: Callable[[str], bool]) -> dict[int, str]:
        """Return the id and payload of each that this process has moved. One commit moves it."""
        asked, moved = self.ours & (failures.c.asked > 0), {}
        async with self.database.reading(urgent=True) as connection:
            query = select(failures).where(asked).order_by(failures.c.id)
            rows = list(await connection.execute(query.limit(most)))
            if albums := {row.album for row in rows if row.album}:  # their items go together
                rest = query.where(failures.c.album.in_(albums), failures.c.id > rows[-1].id)
                rows += await connection.execute(rest)
        lost = [row.id for row in rows if row.token.startswith(ROUND) and not start_round(row.name)]
        async with self.database.transaction(urgent=True) as db:
            if lost:
                end = update(failures).values(asked=0, note="this code does not have the job")
                await db.execute(end.where(failures.c.id.in_(lost)))
            for row in (row for row in rows if not row.token.startswith(ROUND)):
                raw, inbox_id = json.loads(self.secrets.restore(row.payload)), new_id()
                if "job" in raw and await self.schedule.is_running(db, raw["job"]["key"]):
                    continue
                take = update(failures).where(asked, failures.c.id == row.id)
                take = take.values(asked=0, running_as=inbox_id).returning(failures.c.id)
                if not (await db.execute(take)).first():
                    continue
                retry = Retry(
                    row.token, raw["update_id"], row.asked == FORCED, row.name, row.asked == NAMED
                )
                moved[inbox_id] = json.dumps(raw | {"update_id": inbox_id, "retry": retry})
                answer = json.loads(self.secrets.restore(row.details)).get("answer")
                await db.execute(
                    insert(updates).values(
                        bot_id=self.bot_id,
                        update_id=inbox_id,
                        received_at=time.time(),
                        payload=moved[inbox_id],
                        finished=bool(answer),  # its handler has done its part
                        remains=answer and Progress(calls=[answer]).dumps(),
                        **job_columns(raw.get("job")),
                    )
                )
        return moved

    async def retried_as(self, inbox_id: int, retry: Retry) -> tuple[Row, str | None]:
        """The details of that record, and any reason against its retry."""
        query = select(failures).where(self.ours, failures.c.running_as == inbox_id)
        async with self.database.reading(urgent=True) as connection:
            if not (record := (await connection.execute(query)).first()):
                return {}, "it was dropped meanwhile"
            why = await self.objection(cast(Transaction, connection), record, retry.is_named)
        return self.details_in(record), None if retry.is_forced else why

    async def settle(self, db: Transaction, ends: list[tuple[list[str], str | None, bool]]) -> None:
        """Each is records' tokens, why those stay if they do, and whether with a mark."""
        for tokens, note, is_marked in ends:
            these, marked = self.ours & failures.c.token.in_(tokens), {"marked": True}
            stay = update(failures).values(running_as=None, note=note, tried_at=time.time())
            stay = stay.values(marked) if is_marked else stay
            await db.execute((stay if note else delete(failures)).where(these))

    async def settle_rounds(self, db: Transaction, names: list[str]) -> None:
        is_done = failures.c.name.in_(names) & failures.c.token.startswith(ROUND)
        await db.execute(delete(failures).where(self.ours, failures.c.asked > 0, is_done))
