"""The HTTP side of the process: listening, /healthz and /metrics."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import generate_latest

from ..._errors import SetupError
from ..._metrics import Metrics
from ..._storage.database import Database
from ..._storage.soundness import CURE


@asynccontextmanager
async def listen(
    app: web.Application, host: str, port: int, setting: str = "PORT"
) -> AsyncIterator[int]:
    """Serve `app`, and yield the port: the system chooses one for 0."""
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port, backlog=1024).start()
        except (OSError, UnicodeError) as error:
            raise SetupError(
                f"{setting} {port} on HOST {host} cannot be used ({error}). "
                f"Stop what listens there, or set another {setting}."
            ) from None
        yield runner.addresses[0][1]
    finally:
        await runner.cleanup()


class Health:
    def __init__(self, database: Database, redact: Callable[[str], str]) -> None:
        self.database, self.redact = database, redact
        self.problem: Callable[[], str | None] = lambda: "still starting"

    async def handle(self, _request: web.Request) -> web.Response:
        problem = self.problem()
        if not problem and (jam := self.database.pools.jam):
            problem = f"database jammed: work is waiting for {jam}"
        if not (problem or await self.database.is_well()):
            problem = "database away"
        if self.database.damage:
            problem = f"{self.database.damage}. {CURE}"
        return web.Response(status=503 if problem else 200, text=self.redact(problem or "ok"))


def create_metrics_app(metrics: Metrics) -> web.Application:
    async def handle(_request: web.Request) -> web.Response:
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=generate_latest(metrics.registry), headers=headers)

    app = web.Application()
    app.router.add_get("/metrics", handle)
    return app
