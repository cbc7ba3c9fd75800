"""Code that does whatever its plan says, step by step: as a handler, a job or a route.

The same steps run on a plain AsyncSession too, which says what must be stored.
"""

import asyncio
import itertools
import json
import os
import signal
from contextlib import AsyncExitStack, suppress
from pathlib import Path

from aiogram import F, Router
from aiogram.filters import Command
from aiogram.fsm.context import FSMContext
from aiogram.fsm.storage.base import StorageKey
from aiogram.types import BufferedInputFile
from aiohttp import web
from sqlalchemy import func, select, text
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from aiogram_keel._tests.delivery.bank import die, first_time
from aiogram_keel._tests.delivery.careless import note

INSERT = "INSERT INTO test_rows (chat, place) SELECT :chat, :place"
WITH = f"WITH one AS (SELECT 1) {INSERT}"
FUNCTION = f"""CREATE FUNCTION put(a INT, b TEXT) RETURNS VOID LANGUAGE sql
    AS $$ {INSERT.replace(":chat", "a").replace(":place", "b")} $$"""

router, routes = Router(name="programs"), web.RouteTableDef()
one_at_a_time = asyncio.Semaphore()
tasks = set()


class Base(DeclarativeBase):
    pass


class Row(Base):
    __tablename__ = "test_rows"
    id: Mapped[int] = mapped_column(primary_key=True)
    chat: Mapped[int]
    place: Mapped[str]


class Bug(Exception):
    pass


class Program:
    """A step is a name, or a name and the steps inside it. Its place is a path, such as 2.0."""

    def __init__(self, plan, chat, session):
        self.plan, self.chat, self.main = plan, chat, session
        self.inside, self.merged = [], itertools.count()

    async def run(self, steps, session, path=""):
        for number, step in enumerate(steps):
            place = f"{path}{number}"
            try:
                if isinstance(step, str):
                    await self.take(step, session, place)
                else:
                    await self.enter(*step, session, place)
            except Exception as error:
                self.on_error(error, place)
                raise

    async def take(self, step, session, place):
        values = {"chat": self.chat, "place": place}
        match step:
            case "read":
                await session.scalar(select(func.count(Row.id)))
            case "add":
                session.add(Row(**values))
            case "merge":
                await session.merge(Row(id=-self.chat * 1000 - next(self.merged), **values))
            case "text":
                await session.execute(text(INSERT), values)
            case "function":
                is_sqlite = session.bind.name == "sqlite"
                await session.execute(
                    text(WITH if is_sqlite else "SELECT put(:chat, :place)"), values
                )
            case "flush" | "commit" | "rollback":
                await getattr(session, step)()
            case "raise":
                raise Bug
            case _:
                await self.reach_out(step, place)

    async def enter(self, kind, steps, session, place):
        async with AsyncExitStack() as stack:
            if kind in ("begin", "savepoint"):
                begin = session.begin if kind == "begin" else session.begin_nested
                await stack.enter_async_context(begin())
            elif kind == "second":
                session = await stack.enter_async_context(AsyncSession(session.bind))
            elif kind == "semaphore":
                await stack.enter_async_context(self.semaphore())
            self.inside.append(kind)
            stack.callback(self.inside.pop)
            inner = self.run(steps, session, f"{place}.")
            with suppress(*[Bug] * (kind == "catch")):
                await (asyncio.create_task(inner) if kind == "task" else inner)

    async def middleware(self, handler):
        """It writes first, and then it may catch what the handler raises."""
        first, session = self.plan["middleware"], self.main
        try:
            if first:
                await self.take(first, session, "middleware")
        except Exception as error:  # it can be jammed behind another copy's handler
            self.on_error(error, "middleware")
            raise
        try:
            return await handler()
        except Exception:
            if not self.plan["catches"]:
                raise
        return await self.take("add", session, "caught")


class OnTheBot(Program):
    def __init__(self, plan, chat, session, bot, jobs, dispatcher):
        super().__init__(plan, chat, session)
        self.bot, self.jobs = bot, jobs
        self.state = FSMContext(dispatcher.storage, StorageKey(bot.id, chat, chat))

    def semaphore(self):
        return one_at_a_time

    def on_error(self, error, place):
        if not (isinstance(error, Bug) or hasattr(error, "is_noted")):
            error.is_noted = True
            note(f"{self.chat} error {place} {type(error).__name__}")

    async def play(self):
        note(f"{self.chat} start")
        await self.run(self.plan["steps"], self.main)
        note(f"{self.chat} through")

    async def reach_out(self, step, place):
        if step == "fault":
            await self.meet_fault()
        elif step == "send":
            await self.bot.send_message(self.chat, place)
        elif step == "gift":
            await self.bot.send_gift(gift_id=place, user_id=self.chat)
        elif step == "call":
            note(f"{self.chat} call {place}")
        elif step == "later":
            await self.jobs.later(1e6, never, chat=self.chat, place=place)
        elif step == "state":
            await self.state.set_state(place)
            note(f"{self.chat} state {place}")
        elif step == "sleep":
            await asyncio.sleep(0.06)

    async def meet_fault(self):
        """The test has Telegram fail the first call that says "fault"."""
        fault, method = self.plan["fault"], self.plan["method"]
        if fault in ("kill", "stop"):
            if first_time(self.plan["chats"][0]):
                die() if fault == "kill" else os.kill(os.getpid(), signal.SIGTERM)
                await asyncio.Event().wait()
        elif method == "sendGift":
            await self.bot.send_gift(gift_id="fault", user_id=self.chat)
        elif method == "sendDocument":
            await self.bot.send_document(self.chat, BufferedInputFile(b"a", "a"), caption="fault")
        else:
            await self.bot.send_message(self.chat, "fault")

    def leave_a_task(self):
        """As a handler does that answers at once, and plans a job on the side."""

        async def plan_a_job():
            await self.reach_out("later", "left")
            note(f"{self.chat} left")

        if self.plan["leaves_a_task"]:
            tasks.add(asyncio.create_task(plan_a_job()))


def plan_of(chat):
    return json.loads(Path(f"{chat}.plan").read_text())


async def never(chat, place):
    raise AssertionError


@router.message.middleware()
async def as_a_middleware(handler, message, data):
    if not (message.successful_payment or message.text.startswith("/run")):
        return await handler(message, data)
    given = (data[name] for name in ("session", "bot", "jobs", "dispatcher"))
    program = data["program"] = OnTheBot(plan_of(message.chat.id), message.chat.id, *given)
    return await program.middleware(lambda: handler(message, data))


@router.message(Command("run"))
@router.message(F.successful_payment)
async def as_a_handler(message, program):
    await program.play()
    program.leave_a_task()
    return message.answer("done") if program.plan["returns"] else await message.answer("done")


async def as_a_job(chat, session, bot, jobs, dispatcher):
    await OnTheBot(plan_of(chat), chat, session, bot, jobs, dispatcher).play()


@router.message(Command("job"))
async def plan_the_job(message, jobs):
    await jobs.later(0, as_a_job, chat=message.chat.id)


@routes.post("/run/{chat}")
async def as_a_route(request, session, bot, jobs, dispatcher):
    chat = int(request.match_info["chat"])
    await OnTheBot(plan_of(chat), chat, session, bot, jobs, dispatcher).play()
    return web.Response()


@router.message(Command("write"))
async def write(message, session):
    session.add(Row(chat=message.chat.id, place="stranger"))
