"""A program that was put together from a release's own classes still serves updates."""

import asyncio

from aiogram import Dispatcher
from storage.inbox import Inbox
from transport.lanes import Lanes
from transport.lifetime import every
from transport.processor import Processor

from tests.helpers import delivered, echo, text_update
from tests.servers import until
from transport.polling import Poller
from transport.session import create_bot


async def test_processor_lanes_and_poller(start, telegram):
    world = await start()
    await world.stop()
    dp, services = Dispatcher(), world.services
    dp.include_router(echo())
    async with create_bot(world.settings) as bot:
        inbox = Inbox(services.database, bot.id)
        assert await inbox.receive({5: '{"update_id": 5}'}) == {5: False}
        processor = Processor(dp, bot, inbox, services.metrics)
        poller = Poller(processor, Lanes(processor))
        await poller.register(drop_pending=False)
        async with every(0.01, inbox.save_finished):
            polling = asyncio.create_task(poller.run())
            telegram.push(text_update(1, "/test polled"))
            await until(lambda: delivered(telegram))
            await processor.start({"update_id": 7, **text_update(1, "/test started")})
            polling.cancel()
            await processor.drain()
        assert (delivered(telegram), await inbox.load()) == (["polled", "started"], {})
    await services.database.close()
