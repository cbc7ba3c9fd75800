"""The fixtures that docs/testing.md describes."""

import asyncio
import gc
import logging
import re
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from dataclasses import replace

import pytest
import pytest_asyncio
from hypothesis import HealthCheck, settings

from bot import create_dispatcher
from config._timings import Timings
from config.errors import SetupError
from playground.conversation import World, built_in_only, with_routers
from playground.demo import open_playground
from playground.simulator import open_simulator
from storage.migrations import migrate
from tests import forks
from tests.browser import CHROMIUM, open_browser
from tests.helpers import TEST_ENV, TEST_SETTINGS
from tests.processes import BotProcess
from tests.servers import ROOT, Postgres, Redis, free_port

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

SLOW_FIXTURES = {"spawn", "postgres", "redis", "browser"}
# These came with the template. They run without your routers, middlewares and hooks.
INHERITED = ("tutorial", "pipeline", "delivery", "setup", "playground", "examples")
WORLDS = pytest.StashKey[list]()


class NotModelled(UserWarning):
    pass


def pytest_sessionstart():
    gc.freeze()
    with warnings.catch_warnings(action="ignore"):  # of xdist's thread, which the copy never uses
        forks.server()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    wiring = (ROOT / "bot.py").read_text("utf-8")
    for item in list(items):
        features = [name for mark in item.iter_markers("needs") for name in mark.args]
        if not all(
            re.search(rf"(?m)^[^#\n]*\b{name}\.create_router\(", wiring) for name in features
        ):
            items.remove(item)
        elif SLOW_FIXTURES & set(item.fixturenames) or "postgres" in item.name:
            item.add_marker("slow")
        if "browser" in item.fixturenames:  # so that only one worker starts Chromium
            item.add_marker(pytest.mark.xdist_group("browser"))
    gc.freeze()  # or each full collection would walk all of aiogram's models
    gc.set_threshold(50_000, 5, 5)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    result = yield
    for world in item.stash.get(WORLDS, []):
        world.faults.check()  # for what failed after the test's last step
    return result


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome = "failed"
    if report.failed and (worlds := item.stash.get(WORLDS, [])):
        report.sections.append(("The conversation", worlds[-1].explain()))
    return report


@pytest.fixture
async def telegram():
    async with open_simulator() as simulator:
        yield simulator
    for method in sorted(simulator.not_modelled):
        warnings.warn(
            NotModelled(f"{method} is not modelled: its result was made up"), stacklevel=1
        )


@pytest.fixture
def is_inherited(request):
    return any(request.path.parent == ROOT / "tests" / name for name in INHERITED)


@pytest.fixture
def create(is_inherited):
    return built_in_only(create_dispatcher) if is_inherited else create_dispatcher


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    """A copy of it saves each test the migrations."""
    path = tmp_path_factory.mktemp("migrated") / "bot.db"
    with ThreadPoolExecutor() as thread:
        thread.submit(asyncio.run, migrate(f"sqlite:///{path}")).result()
    return path


@pytest.fixture
def timings():
    """Those of each bot that the test starts or spawns. They are the usual ones until changed."""
    return Timings()


@pytest.fixture
async def start(telegram, tmp_path, create, empty_database, is_inherited, timings, request):
    """Starts the bot in this process. Routers that are given go where bot.py has its comment."""
    worlds = request.node.stash[WORLDS] = []
    # The template's own tests break things on purpose, but not those of the examples.
    is_strict = getattr(request.config.option, "strict_bot", False)
    is_strict &= not is_inherited or request.path.parent.name == "examples"
    has_foreign_keys = getattr(request.config.option, "foreign_keys", False)
    usual = {"foreign_keys": str(has_foreign_keys)} | TEST_SETTINGS

    async def start(*routers, mode="polling", wait=True, create=create, **values):
        if mode == "webhook":
            port = values.setdefault("port", str(free_port()))
            values.setdefault("webhook_url", f"http://127.0.0.1:{port}/hook")
            telegram.queue.webhook_set_at = 0  # as if Telegram's second between two had passed
        if not (tmp_path / "bot.db").exists():
            shutil.copy(empty_database, tmp_path)
        factory = with_routers(create, *routers)
        try:
            worlds.append(World(factory, telegram, tmp_path, **usual | values))
        except SetupError as error:
            error.add_note("The tests take your own settings from tests/settings.env, not .env.")
            raise
        if request.path.parent.name == "delivery":  # thousands of updates, as in production
            worlds[-1].recorder.attach = lambda: None
        worlds[-1].faults.is_strict, worlds[-1]._timings = is_strict, timings
        await worlds[-1].start(wait)
        return worlds[-1]

    yield start
    while worlds:  # pytest keeps the list until the end
        await worlds.pop(0).stop()


@pytest.fixture(params=["polling", "webhook"])
def mode(request):
    return request.param


@pytest.fixture
async def world(start, mode):
    """The running bot, once under each transport."""
    return await start(mode=mode)


@pytest.fixture
def spawn(telegram, tmp_path, is_inherited, timings):
    """Starts `bot.py` as a process. `times` changes some of its timings."""
    bots = []

    def spawn(*args, times=(), **options):
        options = TEST_ENV | {"timings": replace(timings, **dict(times))} | options
        bots.append(BotProcess(telegram, tmp_path, *args, built_in=is_inherited, **options))
        return bots[-1]

    yield spawn
    for bot in bots:
        bot.kill()


@pytest.fixture
def quick(timings, telegram):
    """Shrinks the pauses between tries, and leaves their number alone."""
    timings.first_pause = 0.001
    timings.longest_pause = 0.02
    timings.first_delay = 0.005
    telegram.queue.time_scale = 0.02


@pytest.fixture
def logs(caplog):
    caplog.set_level(logging.INFO)
    return caplog


@pytest.fixture(scope="session")
def postgres():
    if not Postgres.programs():
        pytest.skip("needs PostgreSQL: apt-get install postgresql")
    server = Postgres()
    yield server
    server.close()


@pytest.fixture
def redis():
    if not shutil.which("redis-server"):
        pytest.skip("needs Redis: apt-get install redis-server")
    server = Redis()
    yield server
    server.stop()


@pytest.fixture(params=["sqlite", "postgres"])
def database_url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/bot.db"
    return request.getfixturevalue("postgres").create_database().replace("postgres:", "postgresql:")


@pytest_asyncio.fixture(scope="session", loop_scope="session")
async def browser():
    if not CHROMIUM:
        pytest.skip("needs Chromium: apt-get install chromium")
    async with open_browser() as browser:
        yield browser


@pytest_asyncio.fixture(loop_scope="session")
async def visit(browser, create):
    """Opens the playground with these routers, or else the one at `url`."""
    problems = []
    async with AsyncExitStack() as stack:

        async def visit(*routers, url=None, example=None, **values):
            url = url or await stack.enter_async_context(
                open_playground(
                    with_routers(create, *routers),
                    "127.0.0.1",
                    0,
                    example,
                    **TEST_SETTINGS | values,
                )
            )
            page = await browser.new_page()
            stack.push_async_callback(page.close)
            page.on("pageerror", lambda error: problems.append(error))
            own = (url, url.replace("127.0.0.1", "app.localhost"))
            page.on("request", lambda sent: sent.url.startswith(own) or problems.append(sent.url))
            await page.goto(url)
            await page.locator("#day:not(:empty)").wait_for()
            return page

        yield visit
    assert problems == []


@pytest_asyncio.fixture(loop_scope="session")
async def page(visit):
    return await visit()
