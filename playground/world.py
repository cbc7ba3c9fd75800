"""The real bot, on the real transport, with a simulated Telegram and a clock that can move."""

import asyncio
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from aiogram import Dispatcher

from config.clock import Clock
from config.settings import Settings
from playground.people import Answer, Person
from playground.rules import Json
from playground.simulator import Simulator, open_simulator
from storage.services import Services, open_services
from transport.service import DispatcherFactory, serve

MONDAY = datetime(2026, 12, 14, 12, tzinfo=UTC)
FRIDAY, SATURDAY = MONDAY + timedelta(days=4), MONDAY + timedelta(days=5)
ADMIN_ID = 900
HOUSEKEEPING = {"getMe", "getUpdates", "setMyCommands", "setWebhook", "getWebhookInfo"}


class MovableClock(Clock):
    offset = timedelta()

    def now(self) -> datetime:
        return (datetime.now(UTC) + self.offset).astimezone(self.timezone)

    def move_to(self, moment: datetime) -> None:
        self.offset = moment - datetime.now(UTC)


class World:
    services: Services
    dp: Dispatcher

    def __init__(
        self,
        create_dispatcher: DispatcherFactory,
        telegram: Simulator,
        folder: Path,
        **settings: str,
    ) -> None:
        self.create_dispatcher, self.telegram = create_dispatcher, telegram
        self.values = {
            "bot_token": telegram.token,
            "admin_ids": str(ADMIN_ID),
            "database_url": f"sqlite:///{folder / 'bot.db'}",
            **settings,
            "telegram_api_url": telegram.url,
        }
        self.settings = Settings.model_validate(self.values)
        self.clock = MovableClock(self.settings)
        self.clock.move_to(MONDAY)
        self.alisa = Person(self, self.settings.alisa_id, "Alisa", username="alisa")
        self.bob = Person(self, self.settings.bob_id, "Bob")
        self.stranger = Person(self, 5000000001, "Stranger")
        self.admin = Person(self, ADMIN_ID, "Admin")
        self.running = AsyncExitStack()
        self.task: asyncio.Task[None] | None = None

    async def start(self, wait: bool = True) -> None:
        self.services = await self.running.enter_async_context(
            open_services(self.settings, self.clock)
        )
        self.dp = self.create_dispatcher(self.services)
        queue = self.telegram.queue
        before = (queue.last_poll, queue.webhook_set_at)
        self.task = asyncio.create_task(serve(self.dp, self.services))
        if wait:
            await self.until(lambda: (queue.last_poll, queue.webhook_set_at) != before)

    async def stop(self) -> None:
        if self.task and self.task.cancel():
            with suppress(asyncio.CancelledError):
                await self.task
        self.task = None
        await self.running.aclose()

    async def until(self, condition: Callable[[], object], seconds: float = 60) -> None:
        async with asyncio.timeout(seconds):
            while not condition():
                if self.task and self.task.done():
                    self.task.result()
                await asyncio.sleep(0.002)

    def ended(self, outcome: str | None = None) -> int:
        """How many updates the bot has finished since its start, in all or in one way."""
        return sum(
            int(sample.value)
            for metric in self.services.metrics.updates.collect()
            for sample in metric.samples
            if sample.name.endswith("_total") and outcome in (None, sample.labels["outcome"])
        )

    async def deliver(self, *updates: Json) -> Answer:
        """Send updates through Telegram, and wait until the bot has finished with them."""
        first_call, ended = len(self.telegram.calls), self.ended()
        queued = sum(self.telegram.push(update) is not None for update in updates)
        await self.until(lambda: self.ended() >= ended + queued and not self.telegram.queue)
        calls = self.telegram.calls[first_call:]
        return Answer([call for call in calls if call.result and call.method not in HOUSEKEEPING])


@asynccontextmanager
async def open_world(create_dispatcher: DispatcherFactory) -> AsyncIterator[World]:
    """A running bot that has no real setting, and whose data is thrown away."""
    with tempfile.TemporaryDirectory() as folder:
        async with open_simulator() as telegram:
            world = World(create_dispatcher, telegram, Path(folder))
            try:
                await world.start()
                yield world
            finally:
                await world.stop()
