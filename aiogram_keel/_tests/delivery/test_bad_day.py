"""From an alert to served users, with the bot and its command line as real processes."""

import asyncio
import json
import re
import sys
from collections import Counter

import pytest

from aiogram_keel._tests.delivery.bank import BRISK
from tests.helpers import delivered, env_for, http, introduce, press_update, sql, text_update
from tests.servers import free_port, until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
ADMINS = (9001, 9002)
SOON = BRISK | {"gather_alerts": 0.3, "job_pauses": (0.01,) * 4}


@pytest.fixture
def shop(spawn, telegram, database_url, tmp_path):
    introduce(telegram, *ADMINS, *range(1, 7))

    class Shop:
        async def open(self, **env):
            admins = {"ADMIN_IDS": ",".join(map(str, ADMINS)), "DATABASE_URL": database_url}
            bot = spawn(
                routers=["aiogram_keel._tests.delivery.orders"],
                times=SOON,
                ALERTS="true",
                **admins | env,
            )
            await bot.says()
            return bot

        async def failed(self, *words, code=0):
            command = spawn("failed", *map(str, words), DATABASE_URL=database_url)
            assert await command.exit_code() == code, command.output
            return command.output

        async def kept(self, count=None):
            async with asyncio.timeout(60):
                while len(found := json.loads(await self.failed("--json"))) != count:
                    await asyncio.sleep(0.1)
            return found

        async def orders(self):
            return sorted(each for (each,) in await sql(database_url, "SELECT * FROM test_orders"))

        def fix(self):
            (tmp_path / "fixed.mark").touch()

        def alerts(self):
            return [c for c in telegram.made("sendMessage") if c.params["chat_id"] in ADMINS]

    return Shop()


async def test_a_user_who_got_no_answer_is_found_in_the_log(shop, telegram, mode):
    bot = await shop.open(RATE_LIMIT="2/60seconds", **env_for(mode))
    for words in ("/start", "/order a-private-word", "/start"):
        telegram.push(text_update(4711, words))
    await until(lambda: bot.output.count(" ended: ") == 3)
    ends = re.findall(r"ended: outcome=(\w+) type=message chat=4711 sender=4711 (\S+)", bot.output)
    assert [(outcome, who.partition(".")[0]) for outcome, who in ends] == [
        ("done", "handler=handlers"),
        ("failed", "handler=aiogram_keel"),
        ("done", "dropped=rate_limit"),
    ]
    assert "a-private-word" not in bot.output
    assert "1 × KeyError in aiogram_keel._tests.delivery.orders.order" in await shop.failed(
        "--user", 4711
    )
    assert await shop.failed("--user", 4712) == "No failed work is kept that matches.\n"


async def test_thirty_failed_orders_are_served_after_the_fix(shop, telegram, mode):
    env = env_for(mode) | {"METRICS_PORT": str(port := free_port())}
    bot, users = await shop.open(**env), list(range(1, 31))
    for user in users:
        telegram.push(text_update(user, "/order tea"))
    record = (await shop.kept(30))[0]
    assert (record["error"], record["kind"], record["marked"]) == ("KeyError", "update", False)
    assert record["place"].startswith("aiogram_keel/_tests/delivery/orders.py:")
    assert await shop.orders() == []
    async with asyncio.timeout(60):
        while "kept 30.0" not in (await http("GET", f"http://127.0.0.1:{port}/metrics"))[1]:
            await asyncio.sleep(0.1)

    assert "Retried with success: 0 of 30" in await shop.failed("retry", "--all")
    await bot.stop()
    shop.fix()
    await shop.open(**env)
    assert "Retried with success: 30 of 30" in await shop.failed("retry", "--all")
    await until(lambda: delivered(telegram).count("Ordered") == 30)
    assert (await shop.orders(), delivered(telegram).count("Sorry")) == (users, 30)
    assert await shop.failed() == "No failed work is kept.\n"


async def test_a_job_outlives_the_service_that_it_needs(shop, telegram, tmp_path):
    bot = await shop.open()
    telegram.push(text_update(7, "/bill"))
    (record,) = await shop.kept(1)
    assert (record["kind"], record["error"]) == ("job", "ConnectionRefusedError")
    assert '"cents": 995' in await shop.failed("show", record["id"])
    await bot.stop()
    shop.fix()
    assert "at its next start" in await shop.failed("retry", record["id"])
    await shop.open()
    await shop.kept(0)
    assert delivered(telegram).count("Charged 995") == 1
    assert (tmp_path / "notes.txt").read_text().split() == ["tried"] * 6


async def test_the_admins_hear_once_and_a_retry_runs_once_whoever_asks(shop, telegram):
    hook = {"WEBHOOK_URL": f"http://127.0.0.1:{(ports := [free_port(), free_port()])[0]}/hook"}
    for port in ports:
        telegram.queue.webhook_set_at = 0
        await shop.open(PORT=str(port), WEBHOOK_SECRET="a-secret-word", **hook)

    async def post(number, update):
        url, body = f"http://127.0.0.1:{ports[number % 2]}/hook", update | {"update_id": number}
        secret = {"X-Telegram-Bot-Api-Secret-Token": "a-secret-word"}
        assert (await http("POST", url, json=body, headers=secret))[0] == 200

    await asyncio.gather(*(post(n, text_update(n, "/order a-private-word")) for n in range(1, 7)))
    await until(lambda: len(shop.alerts()) == 2)
    alert = shop.alerts()[0].params
    assert "KeyError in aiogram_keel._tests.delivery.orders.order" in alert["text"]
    assert "expected" in alert["text"] and "a-private-word" not in alert["text"]

    shop.fix()
    retry = alert["reply_markup"]["inline_keyboard"][0][0]["callback_data"]
    presses = (post(100 + admin, press_update(admin, retry)) for admin in ADMINS)
    await asyncio.gather(*presses, shop.failed("retry", "--all"))
    await shop.kept(0)
    assert await shop.orders() == list(range(1, 7))
    alerts = (call.params for call in shop.alerts() if "reply_markup" in call.params)  # no report
    assert Counter(each["chat_id"] for each in alerts) == dict.fromkeys(ADMINS, 1)


@pytest.mark.parametrize("moment", ["before_commit", "after_commit"])
async def test_no_kill_leaves_an_update_failed_and_not_kept(shop, telegram, moment):
    bot = await shop.open()
    telegram.push(text_update(7, f"/doom {moment}"))
    assert await bot.exit_code() == -9
    await shop.open()
    telegram.push(text_update(7, "/start"))
    await until(lambda: any("/help" in text for text in delivered(telegram)))
    assert (await shop.kept(1))[0]["error"] == "KeyError"


async def test_a_retry_that_is_killed_is_finished_once(shop, telegram):
    bot = await shop.open()
    telegram.push(text_update(7, "/order and die"))
    await shop.kept(1)
    shop.fix()
    retrying = asyncio.create_task(shop.failed("retry", "--all"))
    assert await bot.exit_code() == -9
    await shop.open()
    assert "Retried with success: 1 of 1" in await retrying
    assert await shop.orders() == [7]


async def test_a_time_out_is_kept_with_its_place(shop, telegram):
    await shop.open(HANDLER_TIMEOUT="1")
    telegram.push(text_update(7, "/nap"))
    (record,) = await shop.kept(1)
    assert (record["error"], record["place"].partition(":")[0]) == (
        "HandlerTimeout",
        "aiogram_keel/_tests/delivery/orders.py",
    )
