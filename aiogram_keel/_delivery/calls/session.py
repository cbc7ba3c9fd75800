"""The connection to Telegram. Whatever goes wrong on it comes out as one of aiogram's errors."""

import json
import ssl
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import nullcontext, suppress
from functools import cache, lru_cache, partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, cast

import aiohttp
import certifi
from aiogram import Bot
from aiogram.client.default import DefaultBotProperties
from aiogram.client.session.aiohttp import AiohttpSession
from aiogram.client.telegram import PRODUCTION, TelegramAPIServer
from aiogram.exceptions import (
    ClientDecodeError,
    TelegramAPIError,
    TelegramEntityTooLarge,
    TelegramNetworkError,
    TelegramRetryAfter,
    TelegramServerError,
)
from aiogram.methods import Response, TelegramMethod
from aiogram.methods.base import TelegramType

from ..._errors import one_line
from ..._project import get_logger
from ..._settings.model import Settings
from ..._storage.work import current_work
from ..api import payloads
from ..api.methods import has_file_to_fetch
from ..api.requests import encode
from . import waiting
from .retries import pause_after
from .trouble import BadGateway, NoAnswer, NoConnection, Trouble

logger = get_logger("transport.session")

_TIMEOUT = 20  # seconds: Telegram itself sits out up to 8 s of a flood wait
_UPLOAD_TIMEOUT = 600  # enough for 50 MB on a slow line, or for Telegram to fetch a URL
_MEDIA = {"photo", "video", "audio", "document", "animation", "voice", "video_note", "media"}
_CONNECTIONS = 500  # so that sends which hang leave room for others

socks: Any = find_spec("aiohttp_socks") and import_module("aiohttp_socks")  # an extra
_OF_A_PROXY: tuple[type[Exception], ...] = (
    (socks.ProxyError, socks.ProxyConnectionError, socks.ProxyTimeoutError) if socks else ()
)
UNWRAPPED: tuple[type[Exception], ...] = (OSError, EOFError, UnicodeDecodeError, *_OF_A_PROXY)
_FAILURES: tuple[type[Exception], ...] = (aiohttp.ClientError, *UNWRAPPED)
_NOT_CONNECTED = (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError, *_OF_A_PROXY)


@cache
def keep_response_model(result: Any) -> object:
    """pydantic holds it only weakly, and would rebuild it after each full garbage collection."""
    return Response[result]


@lru_cache(16)
def _limits(seconds: float) -> aiohttp.ClientTimeout:
    return aiohttp.ClientTimeout(total=seconds, connect=min(10, seconds) / 2)


@cache
def _trust(more: Path | None) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=certifi.where())
    try:
        if more:
            context.load_verify_locations(more)
    except OSError as error:
        logger.warning("SSL_CERT_FILE is ignored, as %s cannot be read: %s", more, error)
    return context


class Session(AiohttpSession):
    cert_file: Path | None = None
    owner: Bot | None = None
    stock: AiohttpSession | None = None  # the owner's, which knows how to connect
    _client: aiohttp.ClientSession | None = None

    async def create_session(self) -> aiohttp.ClientSession:
        if self.stock:
            return await self.stock.create_session()
        if not self._client or self._client.closed:
            options: dict[str, Any] = {"ssl": _trust(self.cert_file), "limit": _CONNECTIONS}
            connector: aiohttp.TCPConnector
            if self.proxy:
                connector = socks.ProxyConnector.from_url(str(self.proxy), rdns=True, **options)
            else:
                connector = aiohttp.TCPConnector(ttl_dns_cache=3600, **options)
            self._client = aiohttp.ClientSession(
                connector=connector, cookie_jar=aiohttp.DummyCookieJar()
            )
        return self._client

    async def close(self) -> None:
        if opened := self.stock or self._client:
            await opened.close()

    async def make_request(
        self, bot: Bot, method: TelegramMethod[TelegramType], timeout: int | None = None
    ) -> TelegramType:
        params, files = encode(method, bot)
        unreadable: list[Exception] = []
        body: aiohttp.Payload | aiohttp.FormData
        if files:
            body = aiohttp.FormData(quote_fields=False)
            for name, value in params.items():
                body.add_field(name, value if isinstance(value, str) else json.dumps(value))
            for name, file in files.items():
                content = _noting_errors(file.read(bot), unreadable)
                body.add_field(name, content, filename=file.filename or name)
        else:
            body = aiohttp.JsonPayload(params)
        is_upload = bool(files) or not _MEDIA.isdisjoint(params)
        # A server of one's own answers getFile only once it has the whole file.
        is_download = method.__api_method__ == "getFile" and self.api is not PRODUCTION
        usual = _UPLOAD_TIMEOUT if is_upload or is_download else self.timeout
        limits = _limits(timeout or usual)
        url = self.api.api_url(token=bot.token, method=method.__api_method__)
        is_transfer = is_download or (is_upload and has_file_to_fetch(params))
        try:
            client = await self.create_session()
            with current_work().transfers if is_transfer else nullcontext():
                async with client.post(url, data=body, timeout=limits) as response:
                    # Callback data is passed on as a client sent it, which need not be UTF-8.
                    text = (await response.read()).decode(errors="replace")
        except _FAILURES as error:
            if unreadable:  # such as a file that does not exist: no wait will help
                raise unreadable[0] from None
            if type(error) is TimeoutError:  # a connection that was never made raises a subclass
                raise NoAnswer(method, f"no answer in {limits.total:g} s") from None
            kind = NoConnection if isinstance(error, _NOT_CONNECTED) else TelegramNetworkError
            raise kind(method, f"{type(error).__name__}: {one_line(error)}") from None
        return cast(TelegramType, self.check_response(bot, method, response.status, text).result)

    def check_response(
        self, bot: Bot, method: TelegramMethod[TelegramType], status_code: int, content: str
    ) -> Response[TelegramType]:
        if status_code == 413:
            raise TelegramEntityTooLarge(method, "HTTP 413")
        if status_code >= 500:  # it may be a proxy's HTML page, or have no description
            kind = BadGateway if status_code in (502, 503) else TelegramServerError
            raise kind(method, f"HTTP {status_code}")
        model: Any = keep_response_model(method.__returning__)
        if status_code == 200:
            with suppress(ValueError):  # the usual case, without aiogram's look-up of the model
                response = model.model_validate(self.json_loads(content), context={"bot": bot})
                if response.ok:
                    return response  # type: ignore[no-any-return]
        try:
            return super().check_response(bot, method, status_code, content)
        except TelegramRetryAfter:
            raise
        except (TelegramAPIError, ClientDecodeError) as error:
            if status_code == 429:  # aiogram takes `retry_after: 0` for a refusal
                raise TelegramRetryAfter(method, "Too Many Requests", retry_after=0) from None
            if isinstance(error, TelegramAPIError):
                raise
            answer: Any = error.data  # the error's own text quotes all of it
            if isinstance(answer, dict) and answer.get("ok"):  # done, so never to be repeated
                raise TelegramAPIError(method, "done, but aiogram cannot read the result") from None
            raise TelegramServerError(method, f"HTTP {status_code}, not from a Bot API") from None

    async def stream_content(
        self, url: str, *args: Any, **options: Any
    ) -> AsyncGenerator[bytes, None]:
        """A download from Telegram waits out an outage, like any other call."""
        download = partial(super().stream_content, url, *args, **options)
        bot = self.owner if url.startswith(self.api.file.partition("{")[0]) else None
        async for chunk in _outlast_download(download, bot) if bot else download():
            yield chunk


async def _outlast_download(
    download: Callable[[], AsyncGenerator[bytes, None]], bot: Bot
) -> AsyncGenerator[bytes, None]:
    """Until its first byte. After that, a failure is the caller's."""
    trouble, has_begun, since = Trouble(bot, None), False, time.monotonic()
    with current_work().waits:
        while True:
            try:
                with current_work().transfers:
                    async for chunk in download():
                        has_begun = True
                        yield chunk
                return
            except (aiohttp.ClientError, OSError) as error:
                status = error.status if isinstance(error, aiohttp.ClientResponseError) else 0
                usual = pause_after(error, trouble.failures, trouble.timings)
                pause = trouble.shorten(usual, error)
                if has_begun or 400 <= status < 429 or await trouble.is_hopeless(error):
                    raise
                await waiting.wait(pause, error, since, trouble.timings)


async def _noting_errors(
    chunks: AsyncGenerator[bytes, None], errors: list[Exception]
) -> AsyncGenerator[bytes, None]:
    try:
        async for chunk in chunks:
            yield chunk
    except Exception as error:
        errors.append(error)
        raise


def create_bot(settings: Settings) -> Bot:
    base, is_local = settings.telegram_api_url, settings.telegram_api_local
    session = Session(
        api=TelegramAPIServer.from_base(base, is_local=is_local) if base else PRODUCTION,
        proxy=settings.proxy_url,
        json_loads=payloads.loads,
        timeout=_TIMEOUT,
    )
    session.cert_file = settings.ssl_cert_file
    default = DefaultBotProperties(parse_mode=settings.parse_mode, allow_sending_without_reply=True)
    session.owner = Bot(settings.bot_token, session, default)
    return session.owner
