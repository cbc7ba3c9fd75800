"""The real bot, on the real transport, with a simulated Telegram and a clock that can move."""

import asyncio
import json
import shutil
import sys
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractContextManager, AsyncExitStack, asynccontextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from aiogram import Dispatcher
from aiogram.client.telegram import TelegramAPIServer
from aiohttp import ClientSession
from cachetools import FIFOCache
from sqlalchemy import Connection, MetaData, inspect
from sqlalchemy.exc import CompileError

from ..._delivery.app import load_app
from ..._delivery.calls.session import Session
from ..._delivery.service import DispatcherFactory, serve
from ..._logs import create_redactor
from ..._project import project, resolve
from ..._settings.model import settings_class, validate
from ..._storage.migrations.declared import migrated_elsewhere, tables_in
from ..._texts import translators
from .. import isolation
from .._naming import is_a_librarys, short_path
from ..simulator import BOT, Call, Json, Simulator, open_simulator
from ..simulator._model import CAST, FORUM, GROUP, Recent, administrator
from ..trace import Recorder, verdict
from ._answers import HOUSEKEEPING, Answer, is_late, taken
from ._faults import Faults
from ._people import Person
from ._routers import borrowed_dispatcher, example_module, is_shipped
from ._someone import NotPossible, Topic
from ._time import movable, run_jobs_until
from ._transcript import transcript

MONDAY = datetime(2026, 12, 14, 12, tzinfo=UTC)
FRIDAY, SATURDAY = MONDAY + timedelta(days=4), MONDAY + timedelta(days=5)
ADMIN_ID = CAST["Admin"]
# Where it is set, it collects each delivery of the running act: its updates, and their ids.
_act: ContextVar[list[tuple[tuple[Json, ...], set[int]]] | None] = ContextVar("act", default=None)


def create_tables(connection: Connection, metadata: MetaData) -> None:
    """In this throw-away database, they replace any other table that has the same name."""
    found, cascade = inspect(connection), "" if connection.dialect.name == "sqlite" else "CASCADE"
    for name in metadata.tables.keys() & found.get_table_names():
        if {each["name"] for each in found.get_columns(name)} != {*metadata.tables[name].c.keys()}:
            print(f"The example's table {name} takes the place of yours.", file=sys.stderr)
            connection.exec_driver_sql(f'DROP TABLE "{name}" {cascade}')
    metadata.create_all(connection)


def create_those_that_fit(connection: Connection, metadata: MetaData) -> None:
    for table in metadata.sorted_tables:
        try:
            table.create(connection, checkfirst=True)
        except CompileError:
            print(f"The table {table.name} needs PostgreSQL, so it is left out.", file=sys.stderr)


def is_a_forks(task: asyncio.Task[Any]) -> bool:
    code = getattr(task.get_coro(), "cr_code", None)
    path = short_path(code.co_filename) if code and not is_a_librarys(code.co_filename) else None
    return bool(path and "tests/" not in path)


class World:
    services: Any  # the project's
    dp: Dispatcher
    _is_on_a_page = False
    _late_within = 30.0  # real seconds
    port: int | None = None  # of the bot's routes

    def __init__(
        self,
        create_dispatcher: DispatcherFactory,
        telegram: Simulator,
        folder: Path,
        **settings: str,
    ) -> None:
        self.create_dispatcher, self.telegram, self._folder = create_dispatcher, telegram, folder
        self._timings = project().timings
        self.values = {
            "bot_token": telegram.token,
            "admin_ids": str(ADMIN_ID),
            "alerts": "false",
            "database_url": f"sqlite:///{folder / 'bot.db'}",
            **settings,
            "telegram_api_url": telegram.url,
        }
        self.settings = validate(settings_class(), self.values)
        self.clock = movable(resolve(project().clock))(self.settings)
        self.clock.move_to(datetime.now(UTC) if project().real_time else MONDAY)
        telegram.now = lambda: self.clock.now().timestamp()
        ids = {name: getattr(self.settings, f"{name.lower()}_id", CAST[name]) for name in CAST}
        self.alisa = Person(self, ids["Alisa"], "Alisa", username="alisa")
        self.bob = Person(self, ids["Bob"], "Bob")
        self.stranger = Person(self, CAST["Stranger"], "Stranger")
        self.admin = Person(self, ADMIN_ID, "Admin")
        for person in (self.alisa, self.bob):
            telegram.introduce(person.user)
        self.recorder = Recorder()
        self.recorder._offset = lambda: self.clock.offset.total_seconds()
        self._awaited = Recent()  # the updates whose calls some act's answer has
        self._on_end: Callable[[int, str], None] = lambda _id, _outcome: None
        self.faults = Faults()
        self._http: ClientSession | None = None
        self.outcomes: FIFOCache[int, str] = FIFOCache(100_000)  # by update id
        self.status: Json = {"state": "running", "reloads": 0}  # for the page
        self.on_change: Callable[[], None] = lambda: None
        self.running = AsyncExitStack()
        self.task: asyncio.Task[None] | None = None

    async def start(self, wait: bool = True) -> None:
        self.services = await self.running.enter_async_context(
            resolve(project().open_services)(self.settings, self.clock, timings=self._timings)
        )
        self.dp = self.running.enter_context(
            borrowed_dispatcher(self.create_dispatcher, self.services)
        )
        await self._create_examples_tables()
        spoilt = (each for tr in translators().values() for each in tr._mistakes.values())
        self.status["mistakes"] = list(dict.fromkeys(spoilt))
        await self._redirect_other_bots()
        given = [load_app().metadata] if project().app else migrated_elsewhere()
        for metadata in filter(None, given):  # their own history has not met this database
            async with self.services.database.writers.begin() as connection:
                await connection.run_sync(create_those_that_fit, metadata)
        self.dp.startup.register(self.recorder.attach)
        metrics, schedule = self.services.metrics, self.services.jobs.schedule
        metrics.listeners += [self.recorder.note_end, self._note_end, self.faults.note_end]
        self.services.database.permits.listeners.append(self.faults.note_slow_write)
        self.services.jobs.schedule.is_paced = lambda: self.telegram.flood_limits
        self.clock.on_jump, self.clock.walk_to = schedule.changed.set, self._walk_to
        metrics.trace = self.recorder.record_work
        self.services.failures.kept.is_on_a_page = self._is_on_a_page
        queue = self.telegram.queue
        before = (queue.last_poll, queue.webhook_set_at)
        told = partial(setattr, self, "port")
        serving = serve(self.dp, self.services, default_port=0, on_listening=told, is_live=False)
        self.task = asyncio.create_task(serving)
        self.running.callback(self._end_its_tasks, asyncio.all_tasks())
        if wait:
            await self.until(lambda: (queue.last_poll, queue.webhook_set_at) != before)

    async def _redirect_other_bots(self) -> None:
        """Whatever their tokens are."""
        api = TelegramAPIServer.from_base(self.telegram.url)
        base, file = (each.replace("{token}", self.telegram.token) for each in (api.base, api.file))
        if isolation.mode:
            session = await self.running.enter_async_context(
                Session(api=TelegramAPIServer(base, file))
            )
            isolation.simulated.append(session)
            self.running.callback(isolation.simulated.remove, session)

    async def _create_examples_tables(self) -> None:
        """A file under examples/ has no migration. Once it is copied, it needs one."""
        observers = (each for router in self.dp.chain_tail for each in router.observers.values())
        names = {str(getattr(h.callback, "__module__", "")) for o in observers for h in o.handlers}
        routes = getattr(self.dp, "routes", ())
        names |= {each.handler.__module__ for each in routes if hasattr(each, "handler")}
        if examples := [sys.modules[name] for name in names if name.startswith(example_module(""))]:
            async with self.services.database.writers.begin() as connection:
                await connection.run_sync(create_tables, tables_in(examples))

    def _end_its_tasks(self, earlier: set[asyncio.Task[Any]]) -> None:
        """What hooks and handlers have started ends with the bot, as it would with its process."""
        for task in filter(is_a_forks, asyncio.all_tasks() - earlier):
            task.cancel()

    def _note_end(self, update_id: int, outcome: str, _error: BaseException | None) -> None:
        self.outcomes[update_id] = outcome
        self._on_end(update_id, outcome)

    async def stop(self) -> None:
        try:
            if self.task and self.task.cancel():
                with suppress(asyncio.CancelledError):
                    await self.task
        finally:
            self.task = self.clock.walk_to = None
            await self.running.aclose()

    async def restart(self) -> None:
        """Stop the bot and start it again. The database, the chats and the day stay."""
        await self.stop()
        self.telegram.queue.webhook_set_at = 0  # as if Telegram's second between two had passed
        await self.start()

    async def _start_afresh(self) -> None:
        """With no chats and no data, on the first day."""
        await self.stop()
        await self.telegram.queue.delete_webhook({"drop_pending_updates": True})
        self.telegram.forget_chats()
        for path in self._folder.glob("bot.db*"):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        for person in (self.alisa, self.bob):
            self.telegram.introduce(person.user)
        self.clock.move_to(datetime.now(UTC) if project().real_time else MONDAY)
        await self.start()

    async def until(self, condition: Callable[[], object], seconds: float = 60) -> None:
        pause = 0.002
        async with asyncio.timeout(seconds):
            while not condition():
                self.faults.check()
                if self.task and self.task.done():
                    self.task.result()
                await asyncio.sleep(pause := min(pause * 1.1, 0.02))

    def ended(self, outcome: str | None = None) -> int:
        """How many updates the bot has finished since its start, in all or in one way."""
        return sum(
            int(sample.value)
            for metric in self.services.metrics.updates.collect()
            for sample in metric.samples
            if sample.name.endswith("_total") and outcome in (None, sample.labels["outcome"])
        )

    async def deliver(self, *updates: Json) -> Answer:
        """Send updates through Telegram, and wait until the bot has finished with them."""
        since, answer = self.telegram.queue.next_id, self._calls_from_now()
        ids = {queued["update_id"] for queued in map(self.telegram.push, updates) if queued}
        for update_id in ids:
            self.outcomes.pop(update_id, None)
            self._awaited.add(update_id)
        if (act := _act.get()) is not None:
            act.append((updates, ids))
        await self._until_finished(ids, since)

        def is_ours(cause: int | None) -> bool:
            """Not a job's, a route's or another act's. A test that pushes an update awaits none."""
            return cause is None or cause in ids or not (cause < 0 or cause in self._awaited)

        return answer(is_ours)

    async def late_answer(self, count: int = 1, seconds: float = 3600) -> Answer:
        """The next messages that no act has had as its answer, such as a job's.

        The clock goes on, by `seconds` at most, to the job that sends them.
        """

        def waiting() -> list[Call]:
            return [call for call in self.telegram.calls if is_late(call)][:count]

        moment = self.clock.now() + timedelta(seconds=seconds)
        schedule = self.services.jobs.schedule
        await run_jobs_until(moment, self.clock, schedule, lambda: len(waiting()) == count)
        try:
            await self.until(lambda: len(waiting()) == count, self._late_within)
        except TimeoutError:
            raise AssertionError(f"{len(waiting())} of {count} late messages have come") from None
        return taken(waiting())

    def allow_errors(self, *names: str) -> None:
        """From now on, an error whose class has one of these names does not fail the test."""
        self.faults.allowed.update(names)

    async def _until_finished(self, ids: set[int], since: int) -> None:
        def all_finished() -> bool:
            caused = (each["update_id"] for each in self.telegram.caused)
            ours = (None, *ids)
            ids.update(n for n in caused if n >= since and self.telegram.causes.get(n) in ours)
            return all(each in self.outcomes for each in ids) and not self.telegram.queue.holds(ids)

        await self.until(all_finished)

    async def _walk_to(self, moment: datetime) -> Answer:
        answer = self._calls_from_now()
        await run_jobs_until(moment, self.clock, self.services.jobs.schedule)
        return answer()

    def _calls_from_now(self) -> Callable[..., Answer]:
        telegram = self.telegram
        first_call = telegram.forgotten + len(telegram.calls)

        def answer(fits: Callable[[int | None], bool] = lambda _cause: True) -> Answer:
            self.faults.check()
            calls = telegram.calls[max(first_call - telegram.forgotten, 0) :]
            made = (
                call for call in calls if call.result is not None and fits(call.cause.get("id"))
            )
            return taken([call for call in made if call.method not in HOUSEKEEPING])

        return answer

    def expect_error(self, kind: type[BaseException] = Exception) -> AbstractContextManager[None]:
        """A handler, job or route must fail with this in the block, and the test goes on."""
        return self.faults.expecting(kind)

    @property
    def http(self) -> ClientSession:
        """An aiohttp client for the bot's own routes, as in `await world.http.get("/app")`."""
        if not self.port:
            raise NotPossible("The bot has no routes. Add them with dp.include_routes.")
        if not self._http or self._http.closed:
            self._http = ClientSession(f"http://127.0.0.1:{self.port}")
            self.running.push_async_callback(self._http.close)
        return self._http

    def topic(self, name: str, chat: Json = FORUM, nth: int = -1) -> Topic:
        """The newest topic with that name, whoever created it, or the `nth` from 0."""
        topics = self.telegram.room(chat["id"]).topics
        ids = [key for key, each in topics.items() if each["forum_topic_created"]["name"] == name]
        if -len(ids) <= nth < len(ids):
            return Topic(chat, ids[nth])
        if name == "General":
            return Topic(chat, 0)
        raise NotPossible(f"{chat.get('title')} has no topic {name!r}")

    def set_rights(self, who: Person | None = None, chat: Json = GROUP, **rights: bool) -> None:
        """Make a person, or else the bot, an admin with all rights but those given as False.

        `admin=False` makes them an ordinary member.
        """
        user = who.user if who else BOT
        is_admin = rights.pop("admin", True)
        member = administrator(user, **rights) if is_admin else {"status": "member", "user": user}
        self.telegram.chats.setdefault(chat["id"], chat)
        self.telegram.set_member(chat["id"], member)

    def commands(self) -> dict[str, list[str]]:
        """What to try in each kind of chat: its menu, after the commands of the owner's routers."""

        def listed(*scopes: str) -> list[str]:
            menus = (self.telegram.menus.get((scope, "")) for scope in (*scopes, "default"))
            menu = [item["command"] for item in next(filter(None, menus), [])]
            return list(dict.fromkeys([*self._own_commands(), *menu]))

        private = "all_private_chats"
        admin = listed(f"chat{self.admin.id}", private)
        return {"private": listed(private), "group": listed("all_group_chats"), "admin": admin}

    def _own_commands(self) -> list[str]:
        own = (each for each in self.dp.sub_routers if each.name not in project().built_in)
        routers = [self.dp, *(router for each in own for router in each.chain_tail)]
        handlers = (handler for router in routers for handler in router.message.handlers)
        handlers = (each for each in handlers if not is_shipped(each.callback))
        filters = (each for handler in handlers for each in handler.flags.get("commands", ()))
        return [name for each in filters for name in each.commands if isinstance(name, str)]

    def report(self, update_id: int) -> Json | None:
        """The trace of an update and its verdict, as JSON, with no secret in it."""
        if not (trace := self.recorder.traces.get(update_id)):
            return None
        report = {"verdict": verdict(trace), "trace": asdict(trace)}
        redact = create_redactor(self.settings)

        def hide_secrets(fields: Json) -> Json:
            return {key: redact(v) if isinstance(v, str) else v for key, v in fields.items()}

        return dict(json.loads(json.dumps(report, default=str), object_hook=hide_secrets))

    def explain(self) -> str:
        """The conversation so far, and what took or stopped its last update."""
        lines = [transcript(self.telegram)]
        if (report := self.report(self.telegram.queue.next_id - 1)) and report["trace"]:
            lines.append(f"\nThe last update: {report['verdict']}")
            if failure := report["trace"]["failure"]:
                lines.append("{message}\n{place}  {line}".format(**failure))
        return "\n".join(lines).strip()


@asynccontextmanager
async def open_world(create_dispatcher: DispatcherFactory, **settings: str) -> AsyncIterator[World]:
    """A running bot that has no real token or server, and whose data is thrown away."""
    with tempfile.TemporaryDirectory() as folder:
        async with open_simulator() as telegram:
            world = World(create_dispatcher, telegram, Path(folder), **settings)
            try:
                await world.start()
                yield world
            finally:
                await world.stop()
