"""The manual's links lead somewhere, and the code on the library's pages does what they say."""

import re
import sys
from types import ModuleType

import pytest

from aiogram_keel._playground.simulator import BOT
from bot import create_dispatcher
from tests.helpers import kept, rows
from tests.servers import ROOT

LIBRARY = ROOT / "aiogram_keel"
FOLDERS = ("", "docs", "benchmarks", "tests/template", "aiogram_keel", "aiogram_keel/docs")
PAGES = [page for folder in FOLDERS for page in (ROOT / folder).glob("*.md")]
IMPORTS = """
from collections.abc import AsyncIterator
from aiogram import Bot, F, Router
from aiogram.filters import Command, CommandObject, ExceptionTypeFilter
from aiogram.fsm.context import FSMContext
from aiogram.methods import SendMessage
from aiogram.types import ErrorEvent, LabeledPrice, Message, PreCheckoutQuery, SuccessfulPayment
from aiohttp import web
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncSession
from aiogram_keel import *
router, routes = Router(), web.RouteTableDef()
"""


def leads_somewhere(path, anchor=""):
    if not (anchor and path.exists()):
        return path.exists()
    titles = re.findall(r"(?m)^#+ (.+)", path.read_text("utf-8").lower())
    return anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_every_link_leads_somewhere():
    links = [
        (page, ROOT if page.parent == ROOT / "template" else page.parent, *link)
        for page in [*PAGES, ROOT / "template" / "README.md"]
        for link in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
    ]
    assert len(links) > 100
    assert [
        (page.name, target, anchor)
        for page, base, target, anchor in links
        if not leads_somewhere(base / target if target else page, anchor)
    ] == []


def test_the_librarys_pages_link_only_to_the_library():
    for page in LIBRARY.rglob("*.md"):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert LIBRARY in (page.parent / target).resolve().parents, (page.name, target)


def test_every_page_that_code_names_exists():
    folders = (each for each in ROOT.iterdir() if each.is_dir() and each.name[0] != ".")
    files = [
        *ROOT.glob("*.py"),
        *ROOT.glob("*.yaml"),
        *(p for f in folders for p in f.rglob("*.py")),
    ]
    named = [
        (file, *found)
        for file in files
        for found in re.findall(r"((?:\w+/)?docs/\w+\.md)#?([\w-]*)", file.read_text("utf-8"))
        if "_tests" not in file.parts
    ]
    assert (ROOT / "bot.py", "aiogram_keel/docs/handlers.md", "flags") in named
    for file, target, anchor in named:
        base = LIBRARY if LIBRARY in file.parents else ROOT
        assert leads_somewhere(base / target, anchor), (file, target)


@pytest.fixture
def load(monkeypatch, tmp_path):
    def run(name):
        code = "".join(
            re.findall(r"(?ms)^```python\n(.*?)^```", (LIBRARY / "docs" / name).read_text("utf-8"))
        )
        page = ModuleType("page")
        page.__file__ = str(tmp_path / "page.py")
        monkeypatch.setitem(sys.modules, "page", page)
        exec(compile(IMPORTS + code, page.__file__, "exec"), vars(page))
        return page

    return run


async def test_handlers(start, load):
    world = await start(load("handlers.md").router)
    assert (await world.bob.send_album(3)).texts == ["Photos: 3"]
    assert (await world.bob.send("/buy 2")).text == "Buying 2"
    assert (await world.bob.send("/buy")).text == "Write it as: /buy 3"


async def start_with_table(start, page, table):
    @page.router.message(page.Command("create"))
    async def create(message, session):
        await session.execute(page.text(f"CREATE TABLE {table}"))

    world = await start(page.router)
    await world.bob.send("/create")
    return world


async def test_database(start, load):
    world = await start_with_table(start, load("database.md"), "notes (words TEXT)")
    assert (await world.bob.send("/note tea")).text == "Saved"
    assert await rows(world, "SELECT * FROM notes") == [("/note tea",)]


async def test_jobs(start, load):
    page = load("jobs.md")

    def create(*args, **kwargs):
        (dp := create_dispatcher(*args, **kwargs)).include_routes(page.routes)
        return dp

    world = await start(page.router, create=create)
    assert (await world.bob.send("/ask")).text == "What is your name?"
    assert (await world.clock.advance(minutes=11)).text == "Let us try another time."
    assert await (await world.http.get("/id")).json() == {"id": BOT["id"]}


async def test_answers(start, load):
    world = await start(load("answers.md").router)
    assert (await world.bob.send("/why")).text == "Forty-two"


async def test_payments(start, load):
    world = await start_with_table(start, load("payments.md"), "passes (charge PRIMARY KEY, user)")
    await world.bob.send("/pass")
    assert (await world.bob.pay()).text == "Enjoy your pass"
    assert await rows(world, "SELECT user FROM passes") == [(world.bob.id,)]
    assert await kept(world) == []


async def test_failures(start, load):
    page = load("failures.md")

    @page.router.message(page.Command("order"))
    async def order(message):
        raise LookupError

    world = await start(page.router)
    with world.expect_error(LookupError):
        await world.bob.send("/order")
    assert await kept(world) == []


@pytest.mark.parametrize("name", ["test_start", "test_a_quiet_day"])
async def test_testing(world, load, name):
    await getattr(load("testing.md"), name)(world)
