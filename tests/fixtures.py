"""The library's fixtures, and those that start processes and servers."""

import gc
import importlib
import os
import re
import shutil
import warnings
from contextlib import AsyncExitStack, nullcontext
from dataclasses import replace

import pytest
import pytest_asyncio
from hypothesis import HealthCheck, settings

from aiogram_keel._playground import isolation
from aiogram_keel._playground.conversation import built_in_only, with_routers
from aiogram_keel._playground.demo import open_playground
from aiogram_keel._playground.fixtures import *  # noqa: F403
from tests import forks
from tests.browser import CHROMIUM, open_browser
from tests.helpers import TEST_ENV, TEST_SETTINGS
from tests.processes import BotProcess
from tests.servers import ROOT, Postgres, Redis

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
INHERITED = ("tutorial", "pipeline", "setup", "examples")


def pytest_configure(config):
    if getattr(config.option, "isolated", False):
        isolation.begin("refuse")
        isolation.allowed.update(getattr(config.option, "keel_allow", ()))
        if config.option.basetemp:
            isolation.allowed.add(os.path.realpath(config.option.basetemp))


def pytest_sessionstart():
    if (ROOT / "playground.py").exists():  # it gives `telegram` the methods of earlier releases
        importlib.import_module("playground.simulator")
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


@pytest.hookimpl(wrapper=True, specname="pytest_runtest_makereport")
def pytest_runtest_makereport_of_a_skip(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips", False):
        report.outcome = "failed"
    return report


@pytest.fixture
def is_inherited(request):
    is_the_librarys = request.path.is_relative_to(ROOT / "aiogram_keel")
    return is_the_librarys or request.path.parent in [ROOT / "tests" / name for name in INHERITED]


@pytest.fixture(autouse=True)
def reach_of_inherited_tests(is_inherited):
    """They give each Bot an address of their own, and try ports on which nothing listens."""
    with isolation.paused() if is_inherited else nullcontext():
        yield


@pytest.fixture
def create(is_inherited):
    from bot import create_dispatcher  # only now, so that its imports are isolated too

    return built_in_only(create_dispatcher) if is_inherited else create_dispatcher


@pytest.fixture
def is_strict(request, is_inherited):
    """The template's own tests break things on purpose, but not those of the examples."""
    is_meant = not is_inherited or request.path.parent.name == "examples"
    return is_meant and getattr(request.config.option, "strict_bot", False)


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
            page.on("dialog", lambda dialog: dialog.accept())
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
