"""The connection to Telegram. Whatever goes wrong on it comes out as one of aiogram's errors."""

from functools import cache
from typing import Any

from aiogram import Bot
from aiogram.client.default import DefaultBotProperties
from aiogram.client.session.aiohttp import AiohttpSession
from aiogram.client.telegram import PRODUCTION, TelegramAPIServer
from aiogram.exceptions import (
    ClientDecodeError,
    TelegramAPIError,
    TelegramEntityTooLarge,
    TelegramNetworkError,
    TelegramServerError,
)
from aiogram.methods import Response, TelegramMethod
from aiogram.methods.base import TelegramType
from aiohttp_socks import ProxyConnectionError, ProxyError, ProxyTimeoutError

from config.settings import Settings
from transport import payloads

UNWRAPPED = (
    OSError,
    EOFError,
    UnicodeDecodeError,
    ProxyError,
    ProxyConnectionError,
    ProxyTimeoutError,
)


@cache
def keep_response_model(result: Any) -> object:
    """pydantic holds it only weakly, and would rebuild it after each full garbage collection."""
    return Response[result]


class Session(AiohttpSession):
    async def make_request(
        self, bot: Bot, method: TelegramMethod[TelegramType], timeout: int | None = None
    ) -> TelegramType:
        try:
            return await super().make_request(bot, method, timeout)
        except UNWRAPPED as error:
            raise TelegramNetworkError(method, f"{type(error).__name__}: {error}") from None

    def check_response(
        self, bot: Bot, method: TelegramMethod[TelegramType], status_code: int, content: str
    ) -> Response[TelegramType]:
        if status_code == 413:
            raise TelegramEntityTooLarge(method, "HTTP 413")
        if status_code >= 500:  # it may be a proxy's HTML page, or have no description
            raise TelegramServerError(method, f"HTTP {status_code}")
        keep_response_model(method.__returning__)
        try:
            return super().check_response(bot, method, status_code, content)
        except ClientDecodeError as error:  # its text quotes the whole answer
            answer: Any = error.data
            if isinstance(answer, dict) and answer.get("ok"):  # done, so never to be repeated
                raise TelegramAPIError(method, "done, but aiogram cannot read the result") from None
            raise TelegramServerError(method, f"HTTP {status_code}, not from a Bot API") from None


def create_bot(settings: Settings) -> Bot:
    base = settings.telegram_api_url
    session = Session(
        api=TelegramAPIServer.from_base(base) if base else PRODUCTION,
        proxy=settings.proxy_url,
        json_loads=payloads.loads,
        timeout=20,  # Telegram itself sits out up to 8 s of a flood wait
    )
    # No parse mode is set, so users' text is never read as markup.
    default = DefaultBotProperties(allow_sending_without_reply=True)
    return Bot(settings.bot_token, session, default)
