"""The bot in a process of its own, so that the playground can restart it alone.

It imports the project only under `main`, as any of that may have a syntax error.
"""

import asyncio
import importlib
import json
import os
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from .._delivery.app import load_app
from .._errors import SetupError
from .._logs import setup_logging
from .._project import Project
from . import app, isolation
from ._naming import describe_failure
from .conversation import World
from .conversation._routers import with_example
from .conversation._settings import followed_settings
from .page._replay import replay as play
from .simulator import Json, Simulator


def main(order: Json) -> None:
    """Do one job, and report to the parent in lines of JSON."""
    sys.dont_write_bytecode = True  # a cache could miss two saves within one second
    isolation.own_ports.add(order["port"])  # it may be a fork of a process that is guarded
    link = socket.create_connection(("127.0.0.1", order["port"]))

    def tell(**message: Any) -> None:
        link.sendall(json.dumps(message).encode() + b"\n")

    tell(token=order["token"], pid=os.getpid())
    try:
        isolation.begin("name")
        isolation.own_ports.update(order["ports"])
        isolation.allowed.add(order["folder"])
        if order["app"]:
            Project(app=order["app"]).use()
            load_app()
        asyncio.run(run_bot(order, link, tell) if order["job"] == "bot" else replay(order, tell))
    except BaseException as error:
        tell(failure=describe_failure(error))
    finally:
        sys.stdout.flush()
        os._exit(0)


def load_factory(order: Json) -> Any:
    if order["app"]:
        return app.create_dispatcher
    create = getattr(importlib.import_module(order["module"]), order["function"])

    return with_example(create, order["example"])


async def replay(order: Json, tell: Callable[..., None]) -> None:
    tell(seen=await play(load_factory(order), order["settings"], order["steps"]))


async def run_bot(order: Json, link: socket.socket, tell: Callable[..., None]) -> None:
    create = load_factory(order)

    telegram = Simulator()  # only for its address: the real one is the parent's
    telegram.url = order["url"]
    settings = followed_settings(Path(order["env_file"]) if order["env_file"] else None)
    world = World(create, telegram, Path(order["folder"]), **settings, log_level="WARNING")
    world._is_on_a_page = True
    world.clock.offset = timedelta(seconds=order["offset"])
    setup_logging(world.settings)
    try:
        await world.start(wait=False)
    except SetupError as error:
        if "newer release" not in str(error):
            raise
        print("A migration was removed, so the playground starts with an empty database.")
        for path in Path(order["folder"]).glob("bot.db*"):
            path.unlink()
        await world.start(wait=False)
    world._on_end = lambda n, outcome: tell(id=n, outcome=outcome, report=world.report(n))
    tell(commands=world._own_commands(), settings=settings, mistakes=world.status["mistakes"])

    async def tell_port() -> None:
        tell(port=world.port)

    world.dp.startup.register(tell_port)

    async def follow_clock() -> None:
        while line := await asyncio.to_thread(lines.readline):
            with suppress(AssertionError):  # a job that goes on and on
                await world.clock.move_to(datetime.now(UTC) + timedelta(seconds=float(line)))
            tell(moved=True)

    lines = link.makefile()
    assert world.task
    await asyncio.wait(
        [world.task, asyncio.create_task(follow_clock())], return_when="FIRST_COMPLETED"
    )
    try:
        if world.task.done():
            world.task.result()
        await world.stop()  # the parent has hung up
    except Exception as error:
        tell(failure=describe_failure(error))
    os._exit(0)  # the thread that reads the link would keep the loop from closing


if __name__ == "__main__":
    main(json.loads(sys.stdin.readline()))
