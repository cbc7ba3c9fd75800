from apscheduler.schedulers.asyncio import AsyncIOScheduler
from sqlalchemy import func, select

from app.db import Order, Session


async def send_digest(bot):
    async with Session() as session:
        await bot.send_message(900, f"Orders: {await session.scalar(func.count(Order.id))}")


async def start_scheduler(bot):
    async with Session() as session:
        await session.execute(select(Order).limit(1))
    scheduler = AsyncIOScheduler(timezone="UTC")
    scheduler.add_job(send_digest, "interval", seconds=1, args=[bot])
    scheduler.start()
