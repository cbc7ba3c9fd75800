"""Shows a fork's Mini App in a frame of the playground.

Telegram opens only HTTPS, so a button names the fork's public address. Its path is fetched from
the bot's own routes instead. The frame is on the host app.localhost, so that the app has an origin
and paths of its own, as it will in production.
"""

import re
from pathlib import Path
from urllib.parse import quote, urlencode

import aiohttp
from aiohttp import web
from yarl import URL

from ..conversation import MiniApp

APP_HOST = "app.localhost"  # browsers know that it is this machine
STAND_IN = "/_playground/telegram-web-app.js"
TELEGRAMS_SCRIPT = re.compile(rb"(https:)?//telegram\.org/js/telegram-web-app\.js(\?\w*)?")
OF_ONE_HOP = {"connection", "content-encoding", "content-length", "transfer-encoding"}


def frame_address(request: web.Request, app: MiniApp) -> str:
    launch = {"tgWebAppData": app.init_data, "tgWebAppVersion": "8.0", "tgWebAppPlatform": "web"}
    origin, (path, _, own) = request.url.origin().with_host(APP_HOST), app.path.partition("#")
    return f"{origin}{path}#{own + '?' if own else ''}{urlencode(launch, quote_via=quote)}"


async def pass_to_bot(request: web.Request, port: int | None) -> web.StreamResponse:
    if request.path == STAND_IN:
        return web.FileResponse(Path(__file__).parent / "static" / "web-app.js")
    if not port:
        raise web.HTTPBadGateway(text="The bot has no routes. Add them with dp.include_routes.")
    url = URL(f"http://127.0.0.1:{port}/{request.raw_path.lstrip('/')}", encoded=True)
    headers = [(k, v) for k, v in request.headers.items() if k.lower() not in OF_ONE_HOP]
    body = await request.read() or None
    try:
        async with aiohttp.request(
            request.method, url, headers=headers, data=body, allow_redirects=False
        ) as answer:
            content = await answer.read()
    except aiohttp.ClientError:
        raise web.HTTPBadGateway(text="The bot is not running.") from None
    if answer.content_type == "text/html":
        content = TELEGRAMS_SCRIPT.sub(STAND_IN.encode(), content)
    headers = [(k, v) for k, v in answer.headers.items() if k.lower() not in OF_ONE_HOP]
    return web.Response(status=answer.status, headers=headers, body=content)
