import time
from typing import Any

from aiogram import BaseMiddleware
from aiogram.types import TelegramObject

from aiogram_keel import Metrics
from middlewares import Data, Handler, handler_name


class TimingMiddleware(BaseMiddleware):
    """Inner. Times each handler, for /stats and Prometheus, also when it fails."""

    def __init__(self, metrics: Metrics) -> None:
        self.metrics = metrics

    async def __call__(self, handler: Handler, event: TelegramObject, data: Data) -> Any:
        started = time.perf_counter()
        try:
            return await handler(event, data)
        finally:
            self.metrics.time_handler(handler_name(data), time.perf_counter() - started)
