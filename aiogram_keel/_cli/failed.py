"""`bot.py failed`: lists, shows, retries and drops failed work. It needs only the database."""

import argparse
import asyncio
import json
import re
import sys
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import datetime
from typing import Any

from aiogram.fsm.storage.base import BaseStorage
from sqlalchemy import inspect

from .._clock import Clock
from .._errors import SetupError
from .._logs import create_redactor
from .._project import project
from .._settings.model import Settings
from .._storage.database import Database, DatabaseAway
from .._storage.failures import Choice, Failures
from .._storage.fsm.changes import Lifetime
from .._storage.fsm.stores import DatabaseStorage, SharedStorage
from .._storage.migrations import is_current, run_on_schema
from .._storage.queues.kept import Kept
from .._storage.queues.schedule import Schedule
from .._storage.sql.engines import sqlite_path

NO_TOKEN = "1:no-token-is-set"
IN_JSON = ("id", "at", "kind", "name", "chat_id", "sender_id", "error", "place", "marked")
LISTED = 10  # records of each cause
TAKEN_WITHIN, ENDED_WITHIN = 3, 15  # seconds that it waits for a running bot


class Command:
    def __init__(self, settings: Settings, failures: Failures, args: argparse.Namespace) -> None:
        self.settings, self.failures, self.args = settings, failures, args
        self.database, self.redact = failures.kept.database, create_redactor(settings)
        self.choice = Choice([parse_id(each) for each in args.ids], args.user, args.name)

    def say(self, text: str) -> None:
        print(printable(self.redact(text)))

    async def find(self, choice: Choice, whole: bool = False) -> list[Any]:
        async with self.database.transaction() as db:
            return await self.failures.records(db, choice, whole)

    async def require_chosen(self) -> list[Any]:
        found = await self.find(self.choice, whole=self.args.action in ("show", "test"))
        if missing := sorted(set(self.choice.ids) - {row.id for row in found}):
            among = " among those chosen" if self.args.user or self.args.name else ""
            raise SetupError(f"No record{among} has the id {missing[0]}. List them with: failed")
        return found

    def time_of(self, row: Any) -> str:
        return time_of(row.at, self.settings)

    async def list_all(self) -> None:
        rows, causes = await self.find(self.choice), defaultdict(list)
        if self.args.json:
            records = (({name: getattr(row, name) for name in IN_JSON}, row) for row in rows)
            print(json.dumps([each | {"at": self.time_of(row)} for each, row in records]))
            return
        for row in rows:
            causes[row.cause].append(row)
        for same in causes.values():
            first, most = same[0], None if self.args.user or self.args.name else LISTED
            self.say(
                f"{len(same)} × {first.error} in {first.name}{first.place and ', at '}{first.place}"
            )
            for row in same[:most]:
                self.say(f"  {row.id:>6}  {self.time_of(row)}  {about(row)}")
            if most and same[most:]:
                self.say(f"  and {len(same) - most} more: list them with --name or --json")
        self.say("Next: failed show ID, test ID, retry ID or drop ID." if rows else self.nothing)

    @property
    def nothing(self) -> str:
        return f"No failed work is kept{' that matches' * bool(self.args.user or self.args.name)}."

    async def show(self) -> None:
        for row in await self.require_chosen():
            details = json.loads(row.details)
            self.say(f"{row.id}: {row.kind} at {self.time_of(row)}  {about(row)}")
            self.say(f"{row.error} in {row.name}{row.place and ', at '}{row.place}")
            self.say(f"Mark: {'yes, so a retry needs --force' if row.marked else 'no'}")
            if details.get("returned"):
                self.say(f"Its handler returned. To run it again: failed retry {row.id} --force")
            if dialog := details.get("fsm"):
                self.say(f"FSM state: {dialog['state']}\nFSM data: {pretty(dialog['data'])}")
            if answer := details.get("answer"):
                self.say(f"Left to send: {answer['method']} {pretty(answer['params'])}")
            raw = json.loads(row.payload)
            if "job" in raw:
                self.say(f"Arguments: {pretty(json.loads(raw['job']['arguments']))}")
            else:
                self.say(f"Update: {pretty(raw)}")
            self.say(details["traceback"])

    async def test(self) -> None:
        from .._playground._failure_test import write_test

        (row,) = await self.require_chosen()
        same_chat = await self.find(Choice(user=row.chat_id), whole=True) if row.album else [row]
        album = sorted((r for r in same_chat if r.album == row.album), key=lambda r: r.token)
        sys.stdout.buffer.write(write_test(album, self.settings).encode())  # as Python reads it
        sys.stdout.flush()

    async def drop(self) -> None:
        if not await self.require_chosen():
            return self.say(self.nothing)
        async with self.database.transaction() as db:
            count = await self.failures.drop(db, self.choice)
        return self.say(f"Dropped: {count}.")

    async def retry(self) -> None:
        if not await self.require_chosen():
            return self.say(self.nothing)
        tokens = {row.id: row.token for row in await self.find(Choice())}
        args = self.args
        async with self.database.transaction() as db:
            asked, skipped = await self.failures.retry(
                db, self.choice, args.force, args.at, args.dry_run
            )
        for record_id, why in sorted(skipped.items()):
            self.say(f"{'Would skip' if args.dry_run else 'Skipped'} {record_id}: {why}.")
        if any(re.search("mark|FSM|cancel|key|charge", why) for why in skipped.values()):
            self.say("To retry those all the same, add --force.")
        if any("same request" in why for why in skipped.values()):
            self.say("To retry a repeat all the same, name its id.")
        if args.dry_run:
            return self.say(
                "".join(f"Would run {each}.\n" for each in asked) + "Nothing was changed."
            )
        return await self.follow({tokens.get(each, "") for each in asked}) if asked else None

    async def follow(self, asked: set[str]) -> None:
        began = time.monotonic()
        while True:
            await asyncio.sleep(0.2)
            async with self.database.transaction() as db:
                left, waiting = await self.failures.left_of(db, asked)
            is_taken = sum(bool(row.asked) for row in left) < len(asked)
            patience = ENDED_WITHIN if is_taken else TAKEN_WITHIN
            if not waiting or time.monotonic() - began > patience:
                break
        if not is_taken:
            self.say(
                f"Asked for a retry of {len(asked)}. No running bot has taken that up yet: "
                "a stopped one does so at its next start."
            )
            return
        for row in reversed(left):
            if row.note:
                self.say(f"Still kept {row.id}: {row.note}.")
        more = " Some are still under way." if waiting else ""
        self.say(f"Retried with success: {len(asked) - len(left)} of {len(asked)}.{more}")


def time_of(seconds: float, settings: Settings) -> str:
    return datetime.fromtimestamp(seconds, settings.timezone).isoformat(timespec="seconds")


def printable(text: str) -> str:
    """A user's text must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def about(row: Any) -> str:
    who = [row.chat_id and f"chat {row.chat_id}", row.sender_id and f"sender {row.sender_id}"]
    state = "a retry is asked for" if row.asked or row.running_as else row.note
    return ", ".join(filter(None, [*who, row.marked and "marked", row.is_money and "money", state]))


def pretty(value: Any) -> str:
    return json.dumps(value, indent=2, ensure_ascii=False)


def parse_id(word: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", word):
        raise SetupError(f"{word!a} is not the id of a record. List them with: failed")
    return int(word)


def check_user(user: int | None) -> None:
    if user is not None and not 0 < abs(user) < 2**63:
        raise SetupError("--user takes the id of a user or a chat.")


def check_words(args: argparse.Namespace) -> None:
    if args.action in ("show", "test") and (args.all or len(args.ids) != 1):
        raise SetupError(f"failed {args.action} takes one ID.")
    if args.action in ("retry", "drop") and bool(args.ids) == args.all:
        raise SetupError(f"failed {args.action} takes either IDs or --all.")
    if args.json and args.action:
        raise SetupError(f"--json goes with the list, not with {args.action}.")
    if (args.force or args.dry_run) and args.action != "retry":
        raise SetupError(f"{'--force' if args.force else '--dry-run'} goes with retry.")
    check_user(args.user)
    if args.name == "":
        raise SetupError("--name takes a part of a handler's or a job's name.")


@asynccontextmanager
async def open_failures(settings: Settings, needs: str = "bot_failures") -> AsyncIterator[Failures]:
    """It changes no schema, as an older bot may be running on it."""

    def has_the_table(connection: Any) -> bool:
        is_current(connection)  # it refuses a newer database
        return bool(inspect(connection).has_table(needs))

    url = settings.database_url
    if (path := sqlite_path(url)) and not path.exists():
        is_unnamed = not (project().script or project().app)
        cure = "Add --app main:keel, to take your bot's" if is_unnamed else "Check DATABASE_URL"
        raise SetupError(f"There is no database at {path.absolute()}. {cure}.")
    if not await run_on_schema(url, has_the_table):
        raise SetupError(
            "This database is from an older release, which lacks what this command needs. "
            "Start the bot to upgrade it."
        )
    async with AsyncExitStack() as stack:
        stack.push_async_callback((database := Database(url)).close)
        lifetime = Lifetime(settings.fsm_days)
        fsm: BaseStorage = DatabaseStorage(database, lifetime)
        if settings.redis_url and settings.bot_token != NO_TOKEN:
            from .._storage.redis_link import RedisLink  # an extra

            fsm = SharedStorage(link := RedisLink(settings.redis_url, settings.bot_id), lifetime)
            stack.push_async_callback(link.redis.aclose)
        kept = Kept(Schedule(database, Clock(settings), settings.bot_id), settings)
        knows_no_bot = settings.bot_token == NO_TOKEN
        yield Failures(kept, None if knows_no_bot and settings.redis_url else fsm, knows_no_bot)


def run_failed(args: argparse.Namespace, settings: Settings) -> None:
    async def main() -> None:
        needs = "bot_payments" if args.action in ("retry", "drop") else "bot_failures"
        async with open_failures(settings, needs) as failures:
            await getattr(Command(settings, failures, args), args.action or "list_all")()

    check_words(args)
    run_redacted(main(), settings)


def run_redacted(command: Coroutine[Any, Any, None], settings: Settings) -> None:
    try:
        asyncio.run(command)
    except (SetupError, DatabaseAway) as error:
        raise SetupError(create_redactor(settings)(str(error))) from None
