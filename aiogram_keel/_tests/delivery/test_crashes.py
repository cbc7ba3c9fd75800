"""Real processes and real signals."""

import signal
import sys

import pytest

from aiogram_keel._tests.delivery.bank import BANK, BRISK
from tests.helpers import delivered, env_for, text_update
from tests.processes import PYTHON
from tests.servers import free_port, until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.mark.parametrize(
    "number", [signal.SIGTERM, getattr(signal, "SIGKILL", None)], ids=["term", "kill"]
)
async def test_none_of_600_is_lost(spawn, telegram, mode, number):
    telegram.latency = lambda call: 0.2 if call.method == "sendMessage" else 0
    telegram.queue.time_scale = 0.1
    names = [f"@user{index:03}" for index in range(600)]
    for index, name in enumerate(names):
        telegram.push(text_update(1 + index % 100, f"/say {name}", index))

    def answered():
        return [text.split()[-1] for text in delivered(telegram)]

    env = {"routers": BANK, "times": BRISK, **env_for(mode)}
    first = spawn(**env)
    await until(lambda: len(answered()) >= 100)
    code = await first.stop(number)
    assert len(answered()) < 600
    second = spawn(**env)
    await second.says()
    await until(lambda: len(set(answered())) == 600 and not telegram.queue, seconds=60)
    assert await second.stop() == 0
    for chat in range(100):
        assert [name for name in dict.fromkeys(answered()) if name in names[chat::100]] == names[
            chat::100
        ]
    if number == signal.SIGTERM:
        assert (code, len(answered())) == (0, 600)
    assert "Traceback" not in first.output + second.output


@pytest.mark.parametrize("moment", ["importing", "telegram is away", "running"])
async def test_ctrl_c_exits_quietly(spawn, telegram, moment):
    if moment == "telegram is away":
        bot = spawn(TELEGRAM_API_URL=f"http://127.0.0.1:{free_port()}")
        await bot.says("Waiting to start")
    else:
        bot = (
            spawn(command=PYTHON, PYTHONPROFILEIMPORTTIME="1") if moment == "importing" else spawn()
        )
        await bot.says("aiogram.enums" if moment == "importing" else "Running as")
    assert await bot.stop(signal.SIGINT) == 0
    assert "Traceback" not in bot.output


async def test_stop_timeout_lets_a_long_handler_finish(spawn, telegram):
    bot = spawn(routers=BANK, STOP_TIMEOUT="30")
    telegram.push(text_update(1, "/slow 9"))
    await until(lambda: not telegram.queue)
    assert (await bot.stop(), delivered(telegram)) == (0, ["slow 1"])
