"""The methods by which a bot gets its updates and files."""

from .._model import Telegram
from .._refusals import Json
from . import method


@method
async def get_updates(tg: Telegram, params: Json) -> list[Json]:
    return await tg.queue.get_updates(params)


@method
async def set_webhook(tg: Telegram, params: Json) -> bool:
    return await tg.queue.set_webhook(params)


@method
async def delete_webhook(tg: Telegram, params: Json) -> bool:
    return await tg.queue.delete_webhook(params)


@method
async def get_webhook_info(tg: Telegram, params: Json) -> Json:
    return await tg.queue.get_webhook_info(params)


@method
async def get_file(tg: Telegram, params: Json) -> Json:
    return await tg.files.get_file(params)
