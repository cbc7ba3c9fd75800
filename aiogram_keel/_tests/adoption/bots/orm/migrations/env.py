import asyncio

from alembic import context

from storage import engine


def run(connection):
    context.configure(connection)
    context.run_migrations()


async def main():
    async with engine.begin() as connection:
        await connection.run_sync(run)
    await engine.dispose()


asyncio.run(main())
