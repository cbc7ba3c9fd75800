"""The ports that the process listens on, and what answers at each path."""

import ipaddress
import warnings
from contextlib import AsyncExitStack, suppress

from aiohttp import web
from aiohttp.typedefs import Handler

from ..._project import get_logger
from ..._storage.services import Services
from ..webhook import MAX_BODY, Webhook
from .routes import Routes
from .servers import Health, create_metrics_app, listen

logger = get_logger("transport.ports")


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
