"""Tries the installed command. .ci/install names it in INSTALLED_BOT."""

import os

from config.project import VERSION
from tests.helpers import env_for, http, sql, text_update
from tests.servers import free_port, until

COMMAND = [os.environ["INSTALLED_BOT"]]


async def test_version(spawn):
    bot = spawn("--version", command=COMMAND)
    assert (await bot.exit_code(), bot.output.strip()) == (0, VERSION)


async def test_it_migrates_and_answers(spawn, telegram, tmp_path, mode):
    bot = spawn(command=COMMAND, **env_for(mode))
    await bot.says(f"by {mode}")
    telegram.push(text_update(1, "/start"))
    await until(lambda: telegram.made("sendMessage"))
    assert await bot.stop() == 0
    assert await sql(f"sqlite:///{tmp_path}/data/bot.db", "SELECT finished FROM updates") == [(1,)]


async def test_the_demo_and_its_page(spawn):
    port = free_port()
    demo = spawn("demo", command=COMMAND, PORT=str(port))
    await demo.says("Now try it yourself")
    for path in ("", "static/chat.js", "state"):
        assert (await http("GET", f"http://127.0.0.1:{port}/{path}"))[0] == 200
    assert await demo.stop() == 0


async def test_a_missing_extra_gets_one_line(spawn):
    bot = spawn(command=COMMAND, REDIS_URL="redis://127.0.0.1:9")
    assert await bot.exit_code() == 1
    (line,) = bot.output.splitlines()
    assert 'pip install ".[redis]"' in line
