"""`bot.py demo`: the tour, then the page."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from aiogram import Dispatcher
from yarl import URL

from config.errors import SetupError
from config.settings import Address, load
from playground import tour
from playground.page import Page
from playground.trace import Recorder
from playground.world import open_world
from storage.services import Services
from transport.lifetime import run_until_stopped
from transport.servers import listen
from transport.service import DispatcherFactory


@asynccontextmanager
async def open_playground(
    create_dispatcher: DispatcherFactory, host: str, port: int
) -> AsyncIterator[str]:
    """Serve the page, and yield its address."""
    recorder = Recorder()

    def create_traced(services: Services) -> Dispatcher:
        dp = create_dispatcher(services)
        dp.startup.register(recorder.attach)
        return dp

    async with (
        open_world(create_traced) as world,
        listen(Page(world, recorder, host).create_app(), host, port) as bound,
    ):
        yield str(
            URL.build(
                scheme="http",
                host="127.0.0.1" if host in ("0.0.0.0", "::") else host,
                port=bound,
                path="/",
            )
        )


def run_demo(
    create_dispatcher: DispatcherFactory,
    once: bool,
    env_file: Path | None,
    no_tour: bool = False,
    example: str | None = None,
) -> None:
    address = None if once else load(Address, env_file)

    async def main() -> None:
        print("The real bot, talking to a simulated Telegram.")
        async with open_world(create_dispatcher) as world:
            if misses := await tour.play(world):
                raise SetupError(
                    f"Steps of the tour with no fitting answer: {misses}. See !!! above."
                )
        print("\nEvery step got its answer.")
        if address:
            async with open_playground(create_dispatcher, address.host, address.listen_port) as url:
                print(f"Now try it yourself, at {url} (Ctrl-C stops it).")
                await asyncio.Event().wait()

    run_until_stopped(main())
