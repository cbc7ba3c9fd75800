"""A few tests to start from. Like yours, they meet the whole bot, as bot.py wires it."""

from aiogram_keel._storage.migrations import migrate


async def test_start_is_answered(world):
    assert await world.bob.send("/start")


async def test_a_banned_user_gets_silence(world):
    await world.services.bans.add(world.services.database.transaction(), world.bob.id)
    await world.restart()
    assert not await world.bob.send("/start")


async def test_the_migrations_build_exactly_the_tables(spawn, tmp_path):
    await migrate(url := f"sqlite:///{tmp_path}/bot.db")
    bot = spawn(routers=["tests.setup.compare_schema"], DATABASE_URL=url)
    await bot.exit_code()
    assert "Differences: []" in bot.output, f"Run make migration. {bot.output}"
