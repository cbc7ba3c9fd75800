"""Real processes on loopback, for the tests and the benchmark: the bot, PostgreSQL and Redis."""

import asyncio
import itertools
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from config.settings import Settings
from playground.simulator import Simulator

ROOT = Path(__file__).parent.parent
# Below the range that the system hands out, and apart for each of pytest's workers.
PORTS = itertools.cycle(range(10000 + os.getpid() % 100 * 200, 10200 + os.getpid() % 100 * 200))


def free_port() -> int:
    for port in itertools.islice(PORTS, 200):
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port
    raise OSError("no free port")


def clean_environment() -> dict[str, str]:
    """This process's environment, less any real setting."""
    return {
        key: value for key, value in os.environ.items() if key.lower() not in Settings.model_fields
    }


async def until(condition: Callable[[], object], seconds: float = 90) -> None:
    async with asyncio.timeout(seconds):
        while not condition():
            await asyncio.sleep(0.01)


class BotProcess:
    """A bot in its own process. It always has the simulator's address, unless given another."""

    def __init__(
        self,
        telegram: Simulator,
        folder: Path,
        *args: str,
        command: Sequence[str] = (sys.executable, str(ROOT / "bot.py")),
        **env: str,
    ) -> None:
        simulated = {"BOT_TOKEN": telegram.token, "TELEGRAM_API_URL": telegram.url}
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".log", delete=False) as log:
            self.log = Path(log.name)
            self.process = subprocess.Popen(
                [*command, *args],
                cwd=folder,
                env=clean_environment() | simulated | env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    @property
    def output(self) -> str:
        return self.log.read_text("utf-8", "replace")

    async def says(self, text: str = "Running as") -> None:
        await until(lambda: text in self.output or self.process.poll() is not None)
        assert text in self.output, self.output

    async def exit_code(self) -> int:
        await until(lambda: self.process.poll() is not None)
        return self.process.returncode

    async def stop(self, number: int = signal.SIGTERM) -> int:
        self.process.send_signal(number)
        return await self.exit_code()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


class Postgres:
    def __init__(self) -> None:
        self.port, self.folder = free_port(), Path(tempfile.mkdtemp())
        self.names = itertools.count()
        self.as_owner: dict[str, Any] = {}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            shutil.chown(self.folder, "postgres")
            self.as_owner = {"user": "postgres"}
        self.run("initdb", "-D", "data", "-U", "bot", "-A", "trust", "-E", "UTF8", "--no-sync")
        self.start()

    @staticmethod
    def programs() -> Path | None:
        on_debian = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
        initdb = on_debian or shutil.which("initdb")
        return Path(initdb).resolve().parent if initdb else None

    def run(self, program: str, *args: str) -> None:
        command = [f"{self.programs()}/{program}", *args]
        subprocess.run(
            command, cwd=self.folder, check=True, stdout=subprocess.DEVNULL, **self.as_owner
        )

    def start(self) -> None:
        options = f"-p {self.port} -h 127.0.0.1 -k {self.folder}"
        self.run("pg_ctl", "start", "-D", "data", "-l", "log", "-o", options)

    def stop(self) -> None:
        self.run("pg_ctl", "stop", "-D", "data", "-m", "fast")

    def create_database(self) -> str:
        name = f"bot{next(self.names)}"
        self.run("createdb", "-h", "127.0.0.1", "-p", str(self.port), "-U", "bot", name)
        return f"postgres://bot:pg-password@127.0.0.1:{self.port}/{name}?sslmode=disable"

    def close(self) -> None:
        self.stop()
        shutil.rmtree(self.folder)


class Redis:
    def __init__(self) -> None:
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"
        self.start()

    def start(self) -> None:
        command = ["redis-server", "--bind", "127.0.0.1", "--port", str(self.port), "--save", ""]
        self.process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        for _ in range(500):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.02)
        raise OSError("Redis did not start")

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
