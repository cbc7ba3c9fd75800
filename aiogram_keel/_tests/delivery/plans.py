"""Draws plans for programs.py, and finds out what a plain AsyncSession stores for one."""

from contextlib import nullcontext, suppress
from dataclasses import dataclass, field

from hypothesis import strategies as st
from sqlalchemy import delete, event, select
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine

from aiogram_keel._tests.delivery.programs import Bug, Program, Row

WRITES = ["add", "merge", "text", "function"]
STEPS = [*WRITES, *WRITES, "read", "read", "flush", "commit", "commit", "rollback", "raise"]
STEPS += ["send", "gift", "call", "call", "later", "state", "sleep"]
BLOCKS = ["begin", "begin", "savepoint", "second", "task", "semaphore", "catch"]
KINDS = ["update", "update", "payment", "payment", "job", "route"]
FAULTS = ["429", "429", "429 and a deploy", "502", "hang-up", "stop", "kill"]


@st.composite
def steps(draw, inside=()):
    """Only what SQLAlchemy's documentation allows, and what SQLite's one lock does."""
    drawn, in_block = [], {"begin", "savepoint"} & set(inside)
    names = [name for name in STEPS if not (in_block and name in ("commit", "rollback"))]
    kinds = [kind for kind in BLOCKS if kind not in inside and len(inside) < 2]
    if in_block or "second" in inside:
        kinds = [kind for kind in kinds if kind not in ("begin", "second")]
    if "second" in inside:  # these two belong to the first session
        names = [name for name in names if name not in ("later", "state")]
    for _ in range(draw(st.integers(1, 3 if inside else 5))):
        if kinds and draw(st.integers(0, 2)) == 0:
            kind = draw(st.sampled_from(kinds))
            inner = draw(steps((*inside, kind)))
            drawn += ["commit"] * (kind in ("begin", "second"))
            drawn.append([kind, inner + ["commit"] * (kind == "second" and draw(st.booleans()))])
        else:
            drawn.append(draw(st.sampled_from(names)))
    return drawn


def gaps_in(steps):
    for place in range(len(steps) + 1):
        yield steps, place
    for step in steps:
        if not isinstance(step, str):
            yield from gaps_in(step[1])


@st.composite
def plans(draw):
    drawn, kind = draw(steps()), draw(st.sampled_from(KINDS))
    within, place = draw(st.sampled_from(list(gaps_in(drawn))[::-1]))
    within.insert(place, "fault")
    is_update = kind in ("update", "payment")
    return {
        "steps": drawn,
        "kind": kind,
        "fault": draw(st.sampled_from(FAULTS)),
        "method": draw(st.sampled_from(["sendMessage", "sendGift", "sendDocument"])),
        "copies": draw(st.sampled_from([1, 1, 1, 3, 12])),
        "middleware": is_update and draw(st.sampled_from([None, None, "add", "text"])),
        "catches": is_update and draw(st.booleans()),
        "returns": is_update and draw(st.booleans()),
        "leaves_a_task": is_update and draw(st.booleans()),
        "comes_again": is_update and draw(st.booleans()),  # after the fix, and before the retry
    }


@dataclass
class Stored:
    """The places of the rows in the database, at moments of one run."""

    at_the_fault: tuple | None = None
    at_any_time: set = field(default_factory=lambda: {()})
    at_the_end: tuple = ()


class OnAPlainSession(Program):
    def __init__(self, plan, session, fails_at, commits_early):
        super().__init__(plan, 0, session)
        self.fails_at, self.commits_early, self.stored = fails_at, commits_early, Stored()

    async def look(self):
        async with self.main.bind.connect() as other:
            found = tuple(sorted(await other.scalars(select(Row.place).where(Row.chat == 0))))
        self.stored.at_any_time.add(found)
        return found

    def semaphore(self):
        return nullcontext()

    def on_error(self, error, place):
        assert isinstance(error, Bug | InterruptedError), error

    async def take(self, step, session, place):
        is_allowed = self.plan["kind"] != "route"
        is_allowed &= not {"begin", "savepoint", "task"} & set(self.inside)
        if step == "fault" and self.commits_early and is_allowed:
            await self.main.commit()
        if step == "fault":
            self.stored.at_the_fault = await self.look()
        if place == self.fails_at:
            raise InterruptedError
        await super().take(step, session, place)
        if step == "commit":
            await self.look()

    async def enter(self, kind, steps, session, place):
        if place == self.fails_at:
            raise InterruptedError
        await super().enter(kind, steps, session, place)
        await self.look()

    async def reach_out(self, step, place):
        if step == "later":
            await super().take("text", self.main, place)

    async def handler(self):
        """Its failure takes back its own writes, and not a middleware's."""
        await self.main.flush()
        own = await self.main.begin_nested()
        try:
            await self.run(self.plan["steps"], self.main)
        except Exception:
            await (own if own.is_active else self.main).rollback()
            raise


def plain_engine(url):
    """SQLite's driver sends no BEGIN before a WITH or a SAVEPOINT, so this does."""
    url = url.partition("?")[0].replace("sqlite:", "sqlite+aiosqlite:")
    engine = create_async_engine(url.replace("postgresql:", "postgresql+asyncpg:"))

    def begin(connection, _cursor, statement, *_):
        is_begun = connection.connection.driver_connection.in_transaction
        if not (is_begun or statement.startswith(("SELECT", "BEGIN"))):
            connection.exec_driver_sql("BEGIN IMMEDIATE")

    if engine.name == "sqlite":
        event.listen(engine.sync_engine, "before_cursor_execute", begin)
    return engine


async def on_a_plain_session(engine, plan, fails_at=None, commits_early=False):
    async with engine.begin() as connection:
        await connection.execute(delete(Row).where(Row.chat == 0))
    async with AsyncSession(engine) as session:
        program = OnAPlainSession(plan, session, fails_at, commits_early)
        with suppress(Bug, InterruptedError):
            await program.middleware(program.handler)
            await session.commit()
    program.stored.at_the_end = await program.look()
    return program.stored
