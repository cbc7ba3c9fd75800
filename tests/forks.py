"""Bots that need not import aiogram: a copy of pytest, made before any test, forks them."""

import importlib
import os
import pkgutil
import signal
import ssl
import sys
import time
import traceback
from contextlib import suppress
from functools import cache
from multiprocessing import Pipe
from types import SimpleNamespace
from typing import Any

from aiogram.client.session import aiohttp

from aiogram_keel import translators
from aiogram_keel._cli import main as cli
from aiogram_keel._delivery.calls.session import _trust
from aiogram_keel._playground import isolation
from aiogram_keel._playground.conversation import built_in_only, with_routers
from aiogram_keel._settings.values import parse_timezone

LOADED = ("aiogram_keel._playground.demo", "aiogram_keel._cli.check", "aiosqlite", "asyncpg")


@cache
def server() -> Any:
    """Call it first while there is no event loop. It also does what each bot would do again."""
    for name in ("bot", *LOADED):
        importlib.import_module(name)
    # aiogram reads every root certificate for each Bot.
    vars(aiohttp)["ssl"] = SimpleNamespace(create_default_context=cache(ssl.create_default_context))
    _ = _trust(None), translators(), translators(None), parse_timezone("UTC")
    ours, theirs = Pipe()
    if hasattr(os, "fork") and not os.fork():
        ours.close()
        with suppress(EOFError, OSError, KeyboardInterrupt):
            serve(theirs)
        os._exit(0)
    theirs.close()
    return ours


def serve(link: Any) -> None:
    """An order starts a bot, and a process id asks for its exit code."""
    while True:
        if isinstance(order := link.recv(), int):
            ended, status = os.waitpid(order, os.WNOHANG)
            link.send(os.waitstatus_to_exitcode(status) if ended else None)
        elif pid := os.fork():
            link.send(pid)
        else:
            link.close()
            os._exit(exit_code_of(order))


def exit_code_of(order: dict[str, Any]) -> int:
    try:
        run(order)
    except SystemExit as stop:
        if isinstance(stop.code, int):
            return stop.code
        print(stop.code or "", file=sys.stderr)
        return int(bool(stop.code))
    except BaseException:
        traceback.print_exc()
        return 1
    return 0


def run(order: dict[str, Any]) -> None:
    """What `python bot.py` does."""
    vars(isolation)["mode"] = None
    os.chdir(order["folder"])
    os.environ.clear()
    os.environ.update(order["env"])
    sys.stdout = sys.stderr = order["log"].open("a", buffering=1)
    for stream in (1, 2):
        os.dup2(sys.stdout.fileno(), stream)
    for name, value in order["tune"].items():
        module, _, attribute = name.rpartition(".")
        setattr(importlib.import_module(module), attribute, value)
    if order["main"]:
        pkgutil.resolve_name(order["main"])()
        return
    sys.argv = ["bot.py", *order["args"]]
    create = importlib.import_module("bot").create_dispatcher
    create = built_in_only(create) if order["built_in"] else create
    vars(cli)["_STARTED_AT"] = time.time()
    cli.begin()
    modules = [vars(importlib.import_module(name)) for name in order["routers"]]
    added = [each[name] for each in modules for name in ("router", "routes") if name in each]
    cli.main(with_routers(create, *added), timings=order["timings"])


class Forked:
    """As much of Popen as the tests use."""

    def __init__(self, order: dict[str, Any]) -> None:
        server().send(order)
        self.pid: int = server().recv()
        self.returncode: int | None = None

    def poll(self) -> int | None:
        if self.returncode is None:
            server().send(self.pid)
            self.returncode = server().recv()
        return self.returncode

    def send_signal(self, number: int) -> None:
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)

    def wait(self) -> None:
        while self.poll() is None:
            time.sleep(0.002)
