"""The HTTP side of the process: listening, /healthz and /metrics."""

import ipaddress
import warnings
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import TYPE_CHECKING

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import generate_latest

from ..._errors import SetupError
from ..._metrics import Metrics
from ..._project import get_logger
from ..._storage.database import Database
from ..._storage.services import Services
from ..._storage.soundness import CURE
from ..webhook import MAX_BODY, Webhook
from .routes import Routes

if TYPE_CHECKING:
    from ..._storage.redis_link import RedisLink

logger = get_logger("transport.servers")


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
    redis: "RedisLink | None" = None

    def __init__(self, database: Database, redact: Callable[[str], str]) -> None:
        self.database, self.redact = database, redact
        self.problem: Callable[[], str | None] = lambda: "still starting"

    async def handle(self, _request: web.Request) -> web.Response:
        problem = self.problem()
        if not problem and (jam := self.database.pools.jam):
            problem = f"database jammed: work is waiting for {jam}"
        if not problem and self.redis and self.redis.refusal:
            problem = f"Redis refuses: {self.redis.refusal}"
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


def create_app(health: Health, webhook: Webhook | None, routes: Routes) -> web.Application:
    @web.middleware
    async def choose(request: web.Request, handler: Handler) -> web.StreamResponse:
        """The bot's own paths come first, even if a route would match every path."""
        if request.path == "/healthz" and request.method in ("GET", "HEAD"):
            return await health.handle(request)
        if webhook and request.path.rstrip("/") == webhook.path:
            return await webhook.handle(request)
        return await routes.guard(request, handler)

    # With this much buffer, a body can be checked for size before the route reads it.
    options = {"read_bufsize": MAX_BODY}
    app = web.Application(middlewares=[choose], client_max_size=MAX_BODY, handler_args=options)
    with warnings.catch_warnings(action="ignore"):  # of string keys, which aiogram's examples use
        app["bot"], app["dispatcher"] = routes.runtime.bot, routes.runtime.dp
    taken = {"/healthz": "the health check"}
    taken |= {webhook.path: "the path of WEBHOOK_URL"} if webhook else {}
    routes.add_to(app, getattr(routes.runtime.dp, "routes", ()), taken)
    return app


async def open_ports(
    stack: AsyncExitStack, services: Services, app: web.Application, default_port: int
) -> int | None:
    """Return the main port, if there is a reason to listen on it."""
    settings, host, port = services.settings, services.settings.host, None
    if settings.webhook_url or settings.port or len(app.router.routes()):
        port = await stack.enter_async_context(listen(app, host, settings.port or default_port))
        logger.info("Listening on %s:%d", host, port)
    if settings.webhook_url and is_loopback(host):
        logger.info(
            "HOST is %s, so only a proxy on this machine can reach the webhook. "
            "In a container or on a hosting platform, set HOST=0.0.0.0.",
            host,
        )
    if settings.metrics_port:
        metrics = create_metrics_app(services.metrics)
        await stack.enter_async_context(
            listen(metrics, host, settings.metrics_port, "METRICS_PORT")
        )
        logger.info("Serving /metrics on %s:%d", host, settings.metrics_port)
    return port


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
