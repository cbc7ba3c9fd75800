import asyncio
import logging
import os

from aiohttp import web

import config
import storage
from aiogram_keel import Keel
from bot import bot, dp, handlers

dp.include_router(handlers.router)
keel = Keel(dp, bot, admin_ids=[900], **storage.FOR_KEEL)


@dp.startup()
async def open_panel(is_live=True):
    if is_live:
        runner = web.AppRunner(web.Application())
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", config.PORT).start()


async def main():
    logging.basicConfig(level=logging.INFO, format="own %(name)s %(message)s")
    if os.getenv("PLAIN"):
        await dp.start_polling(bot, jobs="the owner's")
    else:
        await keel.serve(jobs="the owner's")
    print("returned")


if __name__ == "__main__":
    asyncio.run(main())
