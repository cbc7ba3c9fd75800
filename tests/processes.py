"""The bot as a process of its own, for the tests and the benchmark."""

import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from playground.simulator import Simulator
from tests.servers import ROOT, clean_environment, until

PYTHON = (sys.executable, str(ROOT / "bot.py"))


def run_forked(order: dict[str, Any]) -> None:
    """What `python bot.py` does, in a process that has loaded aiogram already."""
    import bot
    from entry import cli
    from playground.conversation import built_in_only, with_routers

    os.chdir(order["folder"])
    os.environ.clear()
    os.environ.update(order["env"])
    log = os.open(order["log"], os.O_WRONLY | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(log, stream)
    for name, value in order["tune"].items():
        module, _, attribute = name.rpartition(".")
        setattr(importlib.import_module(module), attribute, value)
    sys.argv = ["bot.py", *order["args"]]
    create = built_in_only(bot.create_dispatcher) if order["built_in"] else bot.create_dispatcher
    cli._begin()
    cli.main(with_routers(create, *(importlib.import_module(m).router for m in order["routers"])))


class Forked:
    """As much of Popen as the tests use. It saves each process the seconds of aiogram's import."""

    def __init__(self, order: dict[str, Any]) -> None:
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["tests.preload"])
        self.child = context.Process(target=run_forked, args=[order])
        self.child.start()
        self.pid = self.child.pid or 0

    def poll(self) -> int | None:
        return self.child.exitcode

    def send_signal(self, number: int) -> None:
        os.kill(self.pid, number)

    def kill(self) -> None:
        self.child.kill()

    def wait(self) -> None:
        self.child.join()


class BotProcess:
    """It always has the simulator's address, unless it is given another.

    `routers` names modules whose `router` is added, and `tune` sets constants by their full name.
    With a `command`, that is run instead, in a new interpreter.
    """

    def __init__(
        self,
        telegram: Simulator,
        folder: Path,
        *args: str,
        command: Sequence[str] | None = None,
        built_in: bool = False,
        routers: Sequence[str] = (),
        tune: Mapping[str, object] | None = None,
        **env: str,
    ) -> None:
        simulated = {"BOT_TOKEN": telegram.token, "TELEGRAM_API_URL": telegram.url}
        env = clean_environment() | simulated | env
        self.process: subprocess.Popen[bytes] | Forked
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".log", delete=False) as log:
            self.log = Path(log.name)
            if command:
                streams: dict[str, Any] = {
                    "stdin": subprocess.DEVNULL,
                    "stdout": log,
                    "stderr": log,
                }
                self.process = subprocess.Popen([*command, *args], cwd=folder, env=env, **streams)
            else:
                order = {"folder": folder, "env": env, "log": log.name, "args": args}
                wiring = {"built_in": built_in, "routers": routers, "tune": tune or {}}
                self.process = Forked(order | wiring)

    @property
    def output(self) -> str:
        return self.log.read_text("utf-8", "replace")

    async def says(self, text: str = "Running as") -> None:
        await until(lambda: text in self.output or self.process.poll() is not None)
        assert text in self.output, self.output

    async def exit_code(self) -> int | None:
        await until(lambda: self.process.poll() is not None)
        return self.process.poll()

    async def stop(self, number: int = signal.SIGTERM) -> int | None:
        self.process.send_signal(number)
        return await self.exit_code()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
