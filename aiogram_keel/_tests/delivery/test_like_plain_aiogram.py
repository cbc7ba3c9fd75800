"""The comparison in docs/promises.md. Each test must hold on plain aiogram too.

The design's delays are shortened here. With FULL_TIMES=1 in the environment, they are not.
"""

import os
import sys
from collections import Counter

import pytest

from aiogram_keel._playground.simulator import flood_wait
from aiogram_keel._storage.migrations import migrate
from aiogram_keel._tests.delivery.bank import BRISK
from aiogram_keel.testing import GROUP, Refusal
from tests.helpers import delivered, env_for, sql, text_update, tr
from tests.servers import until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

SHORT = BRISK | {"slow": 0.2, "query_patience": 0.2, "give_up_after": 0.5, "longest_pause": 0.05}
WAYS = ["plain", "polling-sqlite", "webhook-sqlite", "polling-postgres", "webhook-postgres"]


class Rig:
    def __init__(self, spawn, telegram, folder, way, url):
        self.spawn, self.telegram, self.folder, self.url = spawn, telegram, folder, url
        self.is_plain = way == "plain"
        self.options = {"DATABASE_URL": url, "RATE_LIMIT": "off", **env_for(way.split("-")[0])}
        self.options["routers"] = ["aiogram_keel._tests.delivery.careless"]
        if self.is_plain:
            self.options["main"] = "aiogram_keel._tests.delivery.careless.run_on_plain_aiogram"
        if not os.environ.get("FULL_TIMES"):
            self.options |= {"times": SHORT, "STOP_TIMEOUT": "0.2"}
            telegram.queue.time_scale = 0.02

    async def start(self):
        self.telegram.queue.webhook_set_at = 0
        self.bot = self.spawn(**self.options)
        await self.bot.says()

    async def start_again(self):
        """Return once whatever the first process left has been dealt with."""
        await self.bot.exit_code()
        await self.start()
        if not self.is_plain:
            await self.hears(tr("interrupted"))
        await self.ask("/ping", "pong")

    def send(self, words, user=1, chat=None):
        update = text_update(user, words)
        update["message"]["chat"] = chat or update["message"]["chat"]
        self.telegram.push(update)

    async def hears(self, words):
        await until(lambda: words in delivered(self.telegram))

    async def ask(self, words, answer, **place):
        self.send(words, **place)
        await self.hears(answer)

    def notes(self):
        path = self.folder / "notes.txt"
        return path.read_text().splitlines() if path.exists() else []

    async def keep_busy(self, words, **place):
        self.send(words, **place)
        await until(lambda: "working" in self.notes())

    async def until_it_may_die(self):
        """Plain aiogram must have confirmed the update, or gets it again. This bot need not."""
        await until(lambda: not (self.is_plain and self.telegram.queue))

    async def debits(self):
        return len(await sql(self.url, "SELECT * FROM test_debits"))


def never_answer_the_first(telegram, method):
    """Return the list of that method's calls, which grows as they arrive."""
    tries = []

    def latency(call):
        if call.method != method:
            return 0
        tries.append(call)
        return 3600 if len(tries) == 1 else 0

    telegram.latency = latency
    return tries


@pytest.fixture(params=WAYS)
async def rig(request, spawn, telegram, tmp_path):
    url = f"sqlite:///{tmp_path}/bot.db"
    if request.param.endswith("postgres"):
        url = request.getfixturevalue("postgres").create_database()
        url = url.replace("postgres:", "postgresql:")
    await migrate(url)
    await sql(url, "CREATE TABLE test_debits (amount INT)")
    rig = Rig(spawn, telegram, tmp_path, request.param, url)
    await rig.start()
    return rig


async def test_a_provider_is_called_once_when_the_answer_gets_a_429(rig, telegram):
    telegram.fail("sendMessage", flood_wait(0), times=1)
    rig.send("/pay")
    await until(lambda: telegram.made("sendMessage"))
    await rig.ask("/ping", "pong")
    assert rig.notes() == ["provider called"]
    kept = (await rig.debits(), delivered(telegram))
    assert kept == ((0, ["pong"]) if rig.is_plain else (1, ["paid", "pong"]))


async def test_a_committed_debit_is_not_repeated_after_a_kill(rig):
    rig.send("/debit")
    await rig.until_it_may_die()
    (rig.folder / "enough.mark").touch()
    await rig.start_again()
    assert await rig.debits() == 1
    assert rig.is_plain or "careless.debit had left a mark" in rig.bot.output


async def test_a_committed_debit_is_not_repeated_after_a_deploy(rig):
    await rig.keep_busy("/debit and work")
    await rig.until_it_may_die()
    await rig.bot.stop()
    await rig.start_again()
    assert (await rig.debits(), rig.notes()) == (1, ["working"])


@pytest.mark.parametrize("words", ["/second", "/engine"])
@pytest.mark.parametrize("rig", WAYS[1:], indirect=True)
async def test_a_commit_through_another_session_is_not_repeated_after_a_kill(rig, words):
    """Plain aiogram would not have confirmed it."""
    rig.send(words)
    await rig.start_again()
    assert await rig.debits() == 1


@pytest.mark.parametrize("words", ["/gift", "/gift after a write", "/gift returned"])
async def test_a_gift_is_paid_for_once_although_a_kill_hides_the_outcome(rig, telegram, words):
    gifts = never_answer_the_first(telegram, "sendGift")
    rig.send(words)
    await until(lambda: gifts)
    await rig.until_it_may_die()
    rig.bot.kill()
    await rig.start_again()
    assert (len(gifts), await rig.debits()) == (1, 0)


@pytest.mark.parametrize("words", ["/loop", "/loop after a write"])
async def test_nobody_gets_a_loops_message_twice_after_a_kill(rig, telegram, words):
    telegram.chats.update({user: {"id": user, "type": "private"} for user in range(1, 401)})
    rig.send(words)
    await rig.start_again()
    news = [call.params for call in telegram.made("sendMessage") if call.params["text"] == "news"]
    assert Counter(each["chat_id"] for each in news) == dict.fromkeys(range(1, 101), 1)


async def test_stop_reaches_a_handler_that_is_working(rig):
    await rig.keep_busy("/think")
    await rig.ask("/stop", "stopped")


async def test_a_group_goes_on_beside_a_slow_handler(rig):
    await rig.keep_busy("/work", chat=GROUP)
    await rig.ask("/ping", "pong", user=2, chat=GROUP)


async def test_a_slow_writer_keeps_out_nobody_who_stores_nothing(rig, telegram):
    await rig.keep_busy("/work after a write")
    for number in range(150):  # more than one poll brings
        rig.send("/ping", user=2 + number % 50)
    rig.send("/ping")
    await until(lambda: len(delivered(telegram)) == 151)
    assert await rig.debits() == 0


async def test_a_checkout_is_answered_while_its_users_handler_works(rig, telegram):
    await rig.keep_busy("/work")
    query = {"id": "1", "from": text_update(1, "")["message"]["from"], "currency": "XTR"}
    telegram.push({"pre_checkout_query": query | {"total_amount": 1, "invoice_payload": "a"}})
    await until(lambda: telegram.made("answerPreCheckoutQuery"))


async def test_a_progress_edit_with_a_long_wait_can_be_skipped(rig, telegram):
    telegram.fail("editMessageText", flood_wait(222))
    await rig.ask("/progress", "100%")


@pytest.mark.parametrize("status", [502, 504])
async def test_a_photo_that_always_fails_is_raised_on_a_quiet_bot(rig, telegram, status):
    telegram.fail("sendPhoto", Refusal(status, "No gateway"))
    await rig.ask("/photo", "no photo")


async def test_an_upload_that_times_out_is_sent_once(rig, telegram):
    tries = never_answer_the_first(telegram, "sendDocument")
    await rig.ask("/upload", "over")
    assert len(tries) == 1
