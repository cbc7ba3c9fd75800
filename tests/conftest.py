import logging
import shutil

import pytest
from hypothesis import HealthCheck, settings

from bot import create_dispatcher
from playground.simulator import open_simulator
from playground.world import World
from tests.helpers import with_routers
from tests.servers import ROOT, BotProcess, Postgres, Redis, free_port
from transport import processor, retries

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

SLOW_FIXTURES = {"spawn", "postgres", "redis", "browser"}


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail where a test would be skipped")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in list(items):
        features = [name for mark in item.iter_markers("needs") for name in mark.args]
        if not all((ROOT / "handlers" / f"{name}.py").exists() for name in features):
            items.remove(item)
        elif SLOW_FIXTURES & set(item.fixturenames) or "postgres" in item.name:
            item.add_marker("slow")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome = "failed"
    return report


@pytest.fixture
async def telegram():
    async with open_simulator() as simulator:
        yield simulator


@pytest.fixture
async def start(telegram, tmp_path):
    """Starts the bot in this process. Routers that are given go before the bot's own."""
    worlds = []

    async def start(*routers, mode="polling", wait=True, create=create_dispatcher, **values):
        if mode == "webhook":
            port = values.setdefault("port", str(free_port()))
            values.setdefault("webhook_url", f"http://127.0.0.1:{port}/hook")
        worlds.append(World(with_routers(create, *routers), telegram, tmp_path, **values))
        await worlds[-1].start(wait)
        return worlds[-1]

    yield start
    for world in worlds:
        await world.stop()


@pytest.fixture(params=["polling", "webhook"])
def mode(request):
    return request.param


@pytest.fixture
async def world(start, mode):
    """The running bot, once under each transport."""
    return await start(mode=mode)


@pytest.fixture
def spawn(telegram, tmp_path):
    """Starts `bot.py` as a process."""
    bots = []

    def spawn(*args, **env):
        bots.append(BotProcess(telegram, tmp_path, *args, **env))
        return bots[-1]

    yield spawn
    for bot in bots:
        bot.kill()


@pytest.fixture
def quick(monkeypatch, telegram):
    """Shrinks the pauses between tries, and leaves their number alone."""
    monkeypatch.setattr(retries, "FIRST_PAUSE", 0.001)
    monkeypatch.setattr(retries, "LONGEST_PAUSE", 0.02)
    monkeypatch.setattr(processor, "FIRST_DELAY", 0.005)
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
