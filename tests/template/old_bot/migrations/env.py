import asyncio

from alembic import context
from app.db import Base, engine


def run(connection):
    context.configure(connection, target_metadata=Base.metadata)
    context.run_migrations()


async def main():
    async with engine.begin() as connection:
        await connection.run_sync(run)
    await engine.dispose()


asyncio.run(main())
