"""Real servers on loopback, for the tests and the benchmark: PostgreSQL, PgBouncer and Redis."""

import asyncio
import itertools
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from aiogram_keel._playground.ports import free_port as free_port
from config.settings import Settings

ROOT = Path(__file__).parent.parent


def clean_environment() -> dict[str, str]:
    """This process's environment, less any real setting."""
    return {
        key: value for key, value in os.environ.items() if key.lower() not in Settings.model_fields
    }


async def until(condition: Callable[[], object], seconds: float = 90) -> None:
    async with asyncio.timeout(seconds):
        while not condition():
            await asyncio.sleep(0.02)


class Postgres:
    def __init__(self, durable: bool = False) -> None:
        self.port, self.folder, self.durable = free_port(), Path(tempfile.mkdtemp()), durable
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
        options = f"-p {self.port} -h 127.0.0.1 -k {self.folder} {'' if self.durable else '-F'}"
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


def wait_for_port(port: int) -> None:
    for _ in range(500):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.02)
    raise OSError(f"Nothing came to listen on port {port}")


class PgBouncer:
    """In transaction mode, and with few server connections, so that clients keep swapping them."""

    program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")

    def __init__(self, postgres: Postgres, clients: int = 100) -> None:
        self.port, folder = free_port(), postgres.folder
        (folder / "users").write_text('"bot" ""')
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={postgres.port}\n[pgbouncer]\n"
            f"listen_addr = 127.0.0.1\nlisten_port = {self.port}\nunix_socket_dir =\n"
            "auth_type = trust\nauth_file = users\npool_mode = transaction\n"
            f"default_pool_size = 3\nserver_round_robin = 1\nmax_client_conn = {clients}\n"
        )
        command = [str(self.program), "-q", "pgbouncer.ini"]
        self.process = subprocess.Popen(command, cwd=folder, **postgres.as_owner)
        wait_for_port(self.port)

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()


class Redis:
    def __init__(self) -> None:
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"
        self.start()

    def start(self) -> None:
        command = ["redis-server", "--bind", "127.0.0.1", "--port", str(self.port), "--save", ""]
        self.process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        wait_for_port(self.port)

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
