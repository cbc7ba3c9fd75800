"""Reload on save: the simulator and the page stay, and the bot's process is replaced."""

import asyncio
import importlib
import json
import math
import os
import secrets
import signal
import sqlite3
import subprocess
import sys
from collections.abc import AsyncIterator
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from .._project import LIBRARY, project
from .._storage.migrations.declared import own_modules
from . import _worker, isolation
from .conversation import Answer, NotPossible, World
from .simulator import Call, Json
from .trace import Latest

STOP_WITHIN = 0.5  # seconds, after which the old bot is killed
IGNORED = ("tests", "docs", "data", LIBRARY.name)


class Launcher:
    """Starts workers. Make it before any event loop or thread exists, as it may fork.

    On Linux, a copy of this process waits with the libraries loaded, and forks for each worker.
    """

    def __init__(self) -> None:
        self.orders: Any = None
        self.children: list[subprocess.Popen[str]] = []
        if sys.platform == "linux":
            reading, writing = os.pipe()
            sys.stdout.flush()
            if not os.fork():
                os.close(writing)
                fork_for_each_order(reading)
            os.close(reading)
            self.orders = os.fdopen(writing, "w", buffering=1)

    def launch(self, order: Json) -> None:
        seed = order.get("settings", {}).get("hash_seed")  # a fork would have this process's
        if not (orders := None if seed else self.orders):
            places = [project().root, os.environ.get("PYTHONPATH")]
            path = os.pathsep.join(map(str, filter(None, places)))
            command = [sys.executable, "-m", _worker.__name__]
            env = os.environ | {"PYTHONPATH": path} | ({"PYTHONHASHSEED": seed} if seed else {})
            self.children = [child for child in self.children if child.poll() is None]
            self.children.append(
                subprocess.Popen(command, stdin=subprocess.PIPE, env=env, text=True)
            )
            orders = self.children[-1].stdin
        print(json.dumps(order), file=orders, flush=True)


def fork_for_each_order(pipe: int) -> None:
    if sys.platform == "linux":
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that no worker is left as a zombie
        for module in list(own_modules()):
            if module.__name__ != "__main__":
                del sys.modules[module.__name__]
        for line in os.fdopen(pipe):
            if not os.fork():
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                importlib.invalidate_caches()
                _worker.main(json.loads(line))
    os._exit(0)


class Worker:
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, pid: int
    ) -> None:
        self.reader, self.writer, self.pid = reader, writer, pid

    async def messages(self) -> AsyncIterator[Json]:
        with suppress(ConnectionError):
            while line := await self.reader.readline():
                yield json.loads(line)

    def kill(self) -> None:
        with suppress(OSError):
            os.kill(self.pid, getattr(signal, "SIGKILL", signal.SIGTERM))


class ReloadingWorld(World):
    """A world whose bot is a worker. It has no `dp` or `services` of its own."""

    def prepare(self, launcher: Launcher, order: Json) -> None:
        self.launcher, self.order = launcher, order
        self.worker: Worker | None = None
        self.reports, self.is_moving = Latest[Json](), False
        self.clock.walk_to, self.telegram.on_start = self._walk_to, self.follow_the_bots_clock
        self.known_commands: list[str] = []
        self.mistakes: list[str] = []  # in the files of texts
        self.listening: asyncio.Task[None] | None = None

    async def _walk_to(self, moment: datetime) -> Answer:
        """The bot's clock goes from job to job, and Telegram's follows it."""
        answer, offset = self._calls_from_now(), moment - datetime.now(UTC)
        self.is_moving = True
        while self.is_moving and (worker := self.worker):  # after a reload, the next one goes on
            worker.writer.write(f"{offset.total_seconds()}\n".encode())
            await self.until(partial(self._has_walked, worker), math.inf)
        if not self.is_moving:
            self.clock.offset = offset
        self.is_moving = False
        return answer()

    def _has_walked(self, worker: Worker) -> bool:
        is_replaced = self.worker is not worker and self.status["state"] != "reloading"
        return not self.is_moving or is_replaced

    def follow_the_bots_clock(self, call: Call) -> None:
        if self.is_moving and "offset" in call.cause:
            self.clock.offset = timedelta(seconds=call.cause["offset"])

    def _own_commands(self) -> list[str]:
        return self.known_commands

    def report(self, update_id: int) -> Json | None:
        return self.reports.get(update_id)

    def set_status(self, state: str, **more: Any) -> None:
        self.status = {"state": state, "reloads": self.status["reloads"], **more}
        self.on_change()

    async def hire(self, **order: Any) -> Worker:
        token, arrived = secrets.token_hex(16), asyncio.Future[Worker]()

        async def greet(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            with suppress(ValueError, LookupError, TypeError):
                if (hello := json.loads(await reader.readline()))["token"] == token:
                    return arrived.set_result(Worker(reader, writer, hello["pid"]))
            return writer.close()

        server = await asyncio.start_server(greet, "127.0.0.1", 0, limit=2**28)
        try:
            link = {"port": server.sockets[0].getsockname()[1], "token": token}
            link["ports"] = sorted(isolation.own_ports)
            self.launcher.launch(self.order | link | order)
            return await asyncio.wait_for(arrived, 60)
        finally:
            server.close()

    async def start(self, wait: bool = True) -> None:
        self.set_status("reloading")
        last_poll, offset = self.telegram.queue.last_poll, self.clock.offset.total_seconds()
        worker = await self.hire(job="bot", url=self.telegram.url, offset=offset)
        self.worker = worker
        self.listening = listening = asyncio.create_task(self.listen(worker))
        patience = 5 if self.launcher.orders else 30  # a new interpreter must load aiogram
        with suppress(TimeoutError):  # a start-up hook can take long; updates wait for it
            await self.until(
                lambda: self.telegram.queue.last_poll != last_poll or listening.done(), patience
            )
        if not listening.done():
            self.set_status("running", mistakes=self.mistakes)

    async def listen(self, worker: Worker) -> None:
        failure = {"error": "The bot's process ended", "message": "", "place": "", "line": ""}
        async for message in worker.messages():
            if "failure" in message:
                failure = message["failure"]
            elif "moved" in message:
                self.is_moving = False
            elif "port" in message:
                self.port = message["port"]
            elif "commands" in message:
                self.known_commands = message["commands"]
                self.values |= message["settings"]
                self.mistakes = message["mistakes"]
            else:
                self.reports[message["id"]] = message["report"]
                self._note_end(message["id"], message["outcome"], None)
        worker.writer.close()
        if self.worker is worker:  # nobody asked it to stop
            self.worker = None
            print("The bot stopped: {error}: {message} {place}".format(**failure), file=sys.stderr)
            self.set_status("failed", failure=failure)

    async def stop(self) -> None:
        worker, self.worker = self.worker, None
        if worker and self.listening:
            worker.writer.write_eof()
            if (await asyncio.wait([self.listening], timeout=STOP_WITHIN))[1]:
                worker.kill()
                await asyncio.wait([self.listening], timeout=STOP_WITHIN)
        # No other process shares this database, so nothing need wait for a killed one's leases.
        path = Path(self.order["folder"]) / "bot.db"
        with suppress(sqlite3.Error), closing(sqlite3.connect(path)) as database, database:
            database.execute("DELETE FROM leases")
            database.execute("UPDATE updates SET claimed_until = 0 WHERE NOT finished")

    async def replay(self, settings: Json, steps: list[Json]) -> Json:
        worker = await self.hire(job="replay", settings=settings, steps=steps)
        try:
            async for message in worker.messages():
                if "seen" in message:
                    return dict(message["seen"])
                raise NotPossible("The bot did not start: {message}".format(**message["failure"]))
            raise NotPossible("The bot's process ended while the conversation was repeated.")
        finally:
            worker.writer.close()

    async def reload_on_save(self) -> None:
        from watchfiles import awatch

        root, env_file = project().root, Path(self.order["env_file"] or ".env").resolve()

        def matters(_change: object, name: str) -> bool:
            path = Path(name)
            top = path.is_relative_to(root) and path.relative_to(root).as_posix().partition("/")[0]
            is_source = path.suffix in (".py", ".ftl") and not path.name.startswith(".")
            is_watched = top and top not in IGNORED and top[0] != "."
            return path == env_file or bool(is_source and is_watched)

        async for changes in awatch(root, watch_filter=matters, ignore_permission_denied=True):
            names = sorted({Path(name).relative_to(root).as_posix() for _, name in changes})
            await self.until(lambda: self.status["state"] != "reloading")  # the first start
            print(f"Reloading: {', '.join(names)}")
            self.status["reloads"] += 1
            self.set_status("reloading")
            await self.stop()
            await self.start()
