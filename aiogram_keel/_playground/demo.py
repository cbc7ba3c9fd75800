"""`bot.py demo`: the tour, then the page."""

import asyncio
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import NoReturn

from .._delivery.http.servers import listen
from .._delivery.process.lifetime import run_until_stopped
from .._delivery.service import DispatcherFactory
from .._errors import SetupError
from .._logs import setup_logging
from .._project import project, resolve
from .._settings.model import Address, load, settings_class, validate
from . import app, isolation
from ._outside import url_of
from ._reload import Launcher, ReloadingWorld
from .conversation import World, built_in_only, open_world
from .conversation._routers import with_example
from .conversation._settings import followed_settings
from .page import Page
from .simulator import TOKEN, open_simulator


@asynccontextmanager
async def open_playground(
    create_dispatcher: DispatcherFactory,
    host: str,
    port: int,
    example: str | None = None,
    **settings: str,
) -> AsyncIterator[str]:
    """Serve the page, with the bot in this process, and yield its address."""
    async with (
        open_world(with_example(create_dispatcher, example), **settings) as world,
        _serve_page(world, host, port, example) as url,
    ):
        world._is_on_a_page = world.services.failures.kept.is_on_a_page = True
        yield url


@asynccontextmanager
async def _serve_page(
    world: World, host: str, port: int, example: str | None
) -> AsyncIterator[str]:
    page = Page(world, world.recorder, host)
    page._example = example
    async with listen(page.create_app(), host, port) as bound:
        yield f"{url_of(host, bound)}/"


def run_demo(
    create_dispatcher: DispatcherFactory,
    once: bool,
    env_file: Path | None,
    no_tour: bool = False,
    example: str | None = None,
) -> None:
    address = None if once else load(Address, env_file)
    _run(create_dispatcher, address, env_file, no_tour, example)


def run_unloaded(env_file: Path | None, example: str | None) -> None:
    """Only a worker imports the bot, so this process needs no more than its factory's name."""

    def create_dispatcher(_services: object) -> NoReturn:
        raise SetupError("The bot cannot be loaded, and only the extra `reload` can wait for it.")

    _run(create_dispatcher, load(Address, env_file), env_file, True, example, project().script)


def run_apps_demo(port: int) -> None:
    isolation.begin("name")  # before its code is imported
    _run(app.create_dispatcher, Address(port=port))


def _run(
    create_dispatcher: DispatcherFactory,
    address: Address | None,
    env_file: Path | None = None,
    no_tour: bool = False,
    example: str | None = None,
    source: Path | None = None,
) -> None:
    isolation.begin("name")
    settings = followed_settings(env_file) | {"log_level": "WARNING"}
    code = getattr(create_dispatcher, "__code__", run_demo.__code__)
    source = source or Path(code.co_filename).resolve()
    is_editable = project().app or (
        source == project().script and "site-packages" not in source.parts
    )
    launcher = Launcher() if address and is_editable and find_spec("watchfiles") else None

    async def play_tour(tour: str) -> None:
        print("The real bot, talking to a simulated Telegram.")
        async with open_world(built_in_only(create_dispatcher), **settings) as world:
            misses = await resolve(tour)(world)
        verdict = f"Steps of the tour with no fitting answer: {misses}. See !!! above."
        if misses and not address:
            raise SetupError(verdict)
        print(f"\n{verdict if misses else 'Every step got its answer.'}")

    async def serve_reloading(address: Address, launcher: Launcher) -> None:
        with tempfile.TemporaryDirectory() as folder:
            async with open_simulator() as telegram:
                world = ReloadingWorld(create_dispatcher, telegram, Path(folder), **settings)
                order = {"module": source.stem, "function": create_dispatcher.__name__}
                order |= {"example": example or "", "env_file": str(env_file or "")}
                world.prepare(launcher, order | {"folder": folder, "app": project().app or ""})
                try:
                    async with _serve_page(
                        world, address.host, address.listen_port, example
                    ) as url:
                        world.set_status("reloading")
                        watching = asyncio.create_task(world.reload_on_save())
                        await world.start()
                        _invite(url, "Save a file, and the bot reloads. ")
                        await watching
                finally:
                    await world.stop()

    async def serve_once_loaded(address: Address) -> None:
        host, port = address.host, address.listen_port
        async with open_playground(create_dispatcher, host, port, example, **settings) as url:
            _invite(url, "")
            await asyncio.Event().wait()

    async def main() -> None:
        setup_logging(validate(settings_class(), settings | {"bot_token": TOKEN}))
        if (tour := project().tour) and not (no_tour or example):
            await play_tour(tour)
        if address:
            await (serve_reloading(address, launcher) if launcher else serve_once_loaded(address))

    run_until_stopped(main(), loop_factory=asyncio.new_event_loop)  # uvloop's sockets are unseen


def _invite(url: str, hint: str) -> None:
    print(f"Now try it yourself, at {url} ({hint}Ctrl-C stops it).")
