"""The bot as a process of its own, for the tests and the benchmark."""

import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aiogram_keel import Timings
from aiogram_keel._playground.simulator import Simulator
from aiogram_keel._timings import USUAL
from tests.forks import Forked
from tests.servers import ROOT, clean_environment, until

PYTHON = (sys.executable, str(ROOT / "bot.py"))


class BotProcess:
    """It always has the simulator's address, unless it is given another.

    `routers` names modules whose `router` and `routes` are added. `tune` sets names in modules.
    `main` names a function to call instead of bot.py.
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
        main: str | None = None,
        tune: Mapping[str, object] | None = None,
        timings: Timings = USUAL,
        **env: str,
    ) -> None:
        simulated = {"BOT_TOKEN": telegram.token, "TELEGRAM_API_URL": telegram.url}
        env = {
            name: v for name, v in (clean_environment() | simulated | env).items() if v is not None
        }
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
                order = {"folder": folder, "env": env, "log": self.log, "args": args}
                wiring = {
                    "built_in": built_in,
                    "routers": routers,
                    "tune": tune or {},
                    "timings": timings,
                    "main": main,
                }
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
