"""What any handler stores is stored once, whenever its process ends."""

import itertools
import random
import signal
import sqlite3
import sys
from contextlib import closing

import psutil
import pytest

from aiogram_keel._playground.simulator import flood_wait
from aiogram_keel._tests.delivery.bank import BANK, BRISK, STEPS
from aiogram_keel._tests.delivery.bank import router as bank_router
from tests.helpers import delivered, env_for, health_becomes, router_for, rows, sql, text_update, tr
from tests.servers import free_port, until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture
def bank(spawn, telegram, database_url):
    telegram.queue.time_scale = 0.01

    def bank(**env):
        telegram.queue.webhook_set_at = 0
        shared = {"DATABASE_URL": database_url, "RATE_LIMIT": "off"}
        return spawn(routers=BANK, **{"times": BRISK} | shared | env)

    return bank


def is_frozen(bot):
    return psutil.Process(bot.process.pid).status() == psutil.STATUS_STOPPED


async def restart_until(done, launch):
    """As a supervisor would. Return every process that was started."""
    bots = [launch()]
    while True:
        await until(lambda: done() or bots[-1].process.poll() is not None)
        if done():
            return bots
        assert bots[-1].process.poll() == -signal.SIGKILL and len(bots) < 20, bots[-1].output
        bots.append(launch())


async def test_400_balances_are_right_after_a_kill(bank, telegram, database_url, mode):
    for user in range(1, 401):
        telegram.push(text_update(user, "/add returned" if user % 2 else "/add awaited"))
    env = env_for(mode)
    first = bank(**env)
    await until(lambda: len(delivered(telegram)) >= 100)
    first.kill()
    assert len(delivered(telegram)) < 400
    second = bank(**env)
    await until(lambda: len({text.split()[0] for text in delivered(telegram)}) == 400)
    await until(lambda: not telegram.queue)
    assert await second.stop() == 0
    assert await sql(database_url, "SELECT amount, count(*) FROM test_balances GROUP BY 1") == [
        (1, 400)
    ]
    returned = {text for text in delivered(telegram) if int(text.split()[0]) % 2}
    assert len(returned) == 200  # each as it was first made, however often it was sent


async def test_a_returned_file_arrives_as_it_was_first_made(bank, telegram, database_url):
    telegram.fail("sendDocument", flood_wait(3600), times=1)
    telegram.push(text_update(1, "/receipt"))
    first = bank()
    await until(lambda: telegram.made("sendDocument"))
    first.kill()
    bank()
    await until(lambda: len(telegram.made("sendDocument")) == 2)
    refused, sent = telegram.made("sendDocument")
    assert sent.result and sent.params == refused.params
    assert await sql(database_url, "SELECT amount FROM test_balances") == [(1,)]


async def test_a_kill_or_a_failure_at_any_step_keeps_the_promise(
    bank, telegram, database_url, mode
):
    plan = [(step, "kill") for step in STEPS] + [("none", "none")] * 3
    plan += itertools.product(STEPS[:5], ["away", "bug"])
    random.Random(f"{mode} {database_url[:6]}").shuffle(plan)
    plan.append(("none", "last"))
    for number, (step, how) in enumerate(plan):
        telegram.push(text_update(1, f"/step {number} {step} {how}", number))
    env = env_for(mode)
    bots = await restart_until(lambda: "last" in str(delivered(telegram)), lambda: bank(**env))

    assert len(bots) == 1 + len(STEPS)
    stored = [number for number, (_, how) in enumerate(plan) if how != "bug"]
    answers = [text.split() for text in dict.fromkeys(delivered(telegram)) if text[0].isdigit()]
    # In order, one version of each answer, and the balance and the FSM count move together by one.
    counts = [(int(words[0]), int(words[3]), int(words[4])) for words in answers]
    assert counts == [(number, place, place) for place, number in enumerate(stored, start=1)]
    assert await sql(database_url, "SELECT amount FROM test_balances") == [(len(stored),)]
    assert delivered(telegram).count(tr("apology")) == len(plan) - len(stored)
    for number, (_, how) in enumerate(plan):
        assert how in ("kill", "away") or delivered(telegram).count(f"working on {number}") <= 1


@pytest.mark.parametrize(
    ("mode", "database_url"), [("polling", "sqlite"), ("webhook", "postgres")], indirect=True
)
async def test_an_update_that_ends_the_process_is_given_up_alone(bank, telegram, mode):
    for user in range(2, 6):
        telegram.push(text_update(user, "/slow 0.3"))
    poison = telegram.push(text_update(1, "/poison 0.1"))
    telegram.push(text_update(1, "/say behind it"))
    telegram.push(text_update(6, "/slow 0.3"))
    expected, env = (
        {"behind it", tr("interrupted"), *(f"slow {user}" for user in range(2, 7))},
        env_for(mode),
    )
    bots = await restart_until(lambda: set(delivered(telegram)) == expected, lambda: bank(**env))
    output = "".join(bot.output for bot in bots)
    assert len(bots) <= 6 and output.count("given up") == 1
    assert f"Update {poison['update_id']} given up: it ended the process" in output


async def test_a_slow_suspect_does_not_keep_other_chats_out(start, telegram, timings):
    async def handler(message):
        began.append(message)
        await world.until(lambda: "other" in delivered(telegram))

    timings.clearing = 0.1
    began, world = [], await start(bank_router, router_for(handler), mode="webhook")
    row = f"{world.settings.bot_id}, 5, 0, false, 3"
    columns = "bot_id, update_id, received_at, finished, crashes"
    await rows(world, f"INSERT INTO updates ({columns}) VALUES ({row})")
    telegram.push({"update_id": 5, **text_update(1, "/test")})
    await world.until(lambda: began)
    telegram.push(text_update(2, "/say other"))
    await world.until(lambda: world.ended("done") == 2)


async def test_a_replica_that_was_only_frozen_stores_nothing(bank, telegram, database_url, mode):
    ports = [free_port(), free_port()]
    hook = {"WEBHOOK_URL": "http://127.0.0.1/hook"} if mode == "webhook" else {}
    telegram.queue.backends.append(f"http://127.0.0.1:{ports[0]}/hook")
    bots = []
    for port in ports:  # no thread renews their leases, as it could be frozen with SQLite's lock
        bots.append(bank(PORT=str(port), times=BRISK | {"stuck_after": 0}, **hook))
        await bots[-1].says()
    update = telegram.push(text_update(1, "/freeze"))
    await until(lambda: any(map(is_frozen, bots)))
    first, second = sorted(bots, key=is_frozen, reverse=True)  # a slow start can swap their roles
    if hook:  # as when Telegram has timed out, and the balancer has chosen the other replica
        telegram.queue.backends[0] = f"http://127.0.0.1:{ports[1]}/hook"
        assert await telegram.queue.post(update, backoff=0) is None
    await until(lambda: delivered(telegram))
    first.process.send_signal(signal.SIGCONT)
    await until(lambda: "another process" in first.output.lower())
    assert [await bot.stop() for bot in (first, second)] == [0, 0]
    assert await sql(database_url, "SELECT amount FROM test_balances") == [(1,)]
    assert delivered(telegram) == ["added"]


@pytest.mark.parametrize("is_stuck", [False, True])
async def test_a_handler_that_blocks_the_loop_keeps_its_update_unless_it_is_stuck(
    spawn, telegram, postgres, tmp_path, mode, is_stuck
):
    url = postgres.create_database().replace("postgres:", "postgresql:")
    await sql(url, "CREATE TABLE test_debits (amount INT)")
    times = {"lease": 1.5, "claim": 1.5, "renew_every": 0.3, "stuck_after": 0 if is_stuck else 60}
    shared = {
        "routers": ["aiogram_keel._tests.delivery.careless"],
        "times": times,
        "DATABASE_URL": url,
    }
    shared |= {"WEBHOOK_URL": "http://127.0.0.1/hook"} if mode == "webhook" else {}
    first = spawn(PORT=str(port := free_port()), **shared)
    await first.says()
    await spawn(PORT=str(free_port()), **shared).says()
    telegram.queue.backends.append(f"http://127.0.0.1:{port}/hook")
    telegram.push(text_update(1, "/block 4"))
    await until(lambda: delivered(telegram))
    assert (tmp_path / "notes.txt").read_text().count("blocking") == 1 + is_stuck
    assert await sql(url, "SELECT * FROM test_debits") == [(1,)]
    await first.says("The handler aiogram_keel._tests.delivery.careless.block, in block at")


@pytest.mark.parametrize(
    "how", [signal.SIGTERM, getattr(signal, "SIGKILL", None)], ids=["term", "kill"]
)
async def test_a_rolling_deploy_strands_and_reorders_nothing(spawn, telegram, database_url, how):
    # After a clean stop, the lease is given back. Here it is too long to wait for.
    times = BRISK | {"lease": 3600 if how == signal.SIGTERM else 1.5}
    shared = {"routers": BANK, "times": times, "DATABASE_URL": database_url, "RATE_LIMIT": "off"}
    telegram.latency = lambda call: 0.05 if call.method == "sendMessage" else 0
    old = spawn(**shared)
    await old.says()
    new = spawn(PORT=str(port := free_port()), **shared)
    await health_becomes(port, 200)
    sent = [f"{chat} {number}" for number in range(20) for chat in (1, 2, 3)]
    for text in sent:
        telegram.push(text_update(int(text[0]), f"/say {text}"))
    await until(lambda: len(delivered(telegram)) > 10)
    await old.stop(how)
    assert len(delivered(telegram)) < len(sent)
    await until(lambda: set(delivered(telegram)) == set(sent))
    arrived = delivered(telegram) if how == signal.SIGTERM else dict.fromkeys(delivered(telegram))
    assert sorted(arrived, key=lambda text: text[0]) == sorted(sent, key=lambda text: text[0])
    assert "stands by" in new.output and "Conflict" not in old.output + new.output


async def test_a_stop_that_cannot_save_says_what_will_repeat(spawn, telegram, tmp_path):
    bot = spawn(routers=["aiogram_keel._tests.delivery.careless"])
    telegram.push(text_update(1, "/work"))
    await bot.says()
    await until(lambda: not telegram.queue)
    with closing(sqlite3.connect(tmp_path / "data" / "bot.db")) as rival:
        rival.execute("BEGIN IMMEDIATE")
        (tmp_path / "enough.mark").touch()
        assert await bot.stop() == 1
    assert "outcome=done" in bot.output and "1 finished updates will repeat" in bot.output
