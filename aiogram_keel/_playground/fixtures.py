"""The pytest fixtures. A project replaces `create` with its own factory."""

import asyncio
import logging
import shutil
import warnings
from collections.abc import AsyncIterator, Generator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import pytest
import pytest_asyncio

from .._delivery.app import load_app
from .._errors import SetupError
from .._project import project
from .._storage.migrations import migrate
from .._timings import Timings
from . import app
from .conversation import World, with_routers
from .conversation._settings import settings_for_tests
from .ports import free_port
from .simulator import Simulator, open_simulator

WORLDS = pytest.StashKey[list[World]]()


class NotModelled(UserWarning):
    pass


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Generator[None, Any, Any]:
    result = yield
    for world in item.stash.get(WORLDS, []):
        world.faults.check()  # for what failed after the test's last step
    return result


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, Any]:
    report = yield
    if report.failed and (worlds := item.stash.get(WORLDS, [])):
        report.sections.append(("The conversation", worlds[-1].explain()))
    return report


@pytest_asyncio.fixture
async def telegram() -> AsyncIterator[Simulator]:
    async with open_simulator() as simulator:
        yield simulator
    for method in sorted(simulator.not_modelled):
        warnings.warn(f"{method} is not modelled: its result was made up", NotModelled, 1)


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """A copy of it saves each test the migrations."""
    path = tmp_path_factory.mktemp("migrated") / "bot.db"
    with ThreadPoolExecutor() as thread:
        thread.submit(asyncio.run, migrate(f"sqlite:///{path}")).result()
    return path


@pytest.fixture
def timings() -> Timings:
    """Those of each bot that the test starts. They are the project's until changed."""
    return replace(project().timings)


@pytest.fixture
def create() -> Any:
    try:
        load_app()
    except SetupError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None
    return app.create_dispatcher


@pytest.fixture
def is_strict() -> bool:
    """Whether a handler, job or route that fails, or is slow with the lock, fails the test."""
    return True


@pytest_asyncio.fixture
async def start(
    telegram: Simulator,
    tmp_path: Path,
    create: Any,
    empty_database: Path,
    is_strict: bool,
    timings: Timings,
    request: pytest.FixtureRequest,
) -> AsyncIterator[Any]:
    """Starts the bot in this process, with any more routers, routes and settings."""
    worlds = request.node.stash[WORLDS] = list[World]()
    has_foreign_keys = getattr(request.config.option, "foreign_keys", False)
    usual = {"foreign_keys": str(has_foreign_keys)} | settings_for_tests()

    async def start(
        *routers: Any, mode: str = "polling", wait: bool = True, create: Any = create, **values: str
    ) -> World:
        if mode == "webhook":
            port = values.setdefault("port", str(free_port()))
            values.setdefault("webhook_url", f"http://127.0.0.1:{port}/hook")
            telegram.queue.webhook_set_at = 0  # as if Telegram's second between two had passed
        if not (tmp_path / "bot.db").exists():
            shutil.copy(empty_database, tmp_path)
        try:
            world = World(with_routers(create, *routers), telegram, tmp_path, **usual | values)
        except SetupError as error:
            error.add_note("The tests take your own settings from tests/settings.env, not .env.")
            raise
        worlds.append(world)
        if request.node.get_closest_marker("untraced"):
            vars(world.recorder)["attach"] = lambda: None
        world.faults.is_strict, world._timings = is_strict, timings
        await world.start(wait)
        return world

    yield start
    while worlds:  # pytest keeps the list until the end
        await worlds.pop(0).stop()


@pytest.fixture(params=["polling", "webhook"])
def mode(request: pytest.FixtureRequest) -> str:
    return str(request.param)


@pytest_asyncio.fixture
async def world(start: Any, mode: str) -> Any:
    """The running bot, once under each transport."""
    return await start(mode=mode)


@pytest.fixture
def quick(timings: Timings, telegram: Simulator) -> None:
    """Shrinks the pauses between tries, and leaves their number alone."""
    timings.first_pause, timings.longest_pause, timings.first_delay = 0.001, 0.02, 0.005
    telegram.queue.time_scale = 0.02


@pytest.fixture
def logs(caplog: pytest.LogCaptureFixture) -> pytest.LogCaptureFixture:
    caplog.set_level(logging.INFO)
    return caplog
