"""`bot.py payments`, beside a running bot."""

import csv
import io
import json
import time

import pytest
from aiogram import F, Router
from aiogram.types import LabeledPrice

from aiogram_keel._playground.simulator import bad_request
from tests.helpers import retry

AWKWARD = '=HYPERLINK("a");@b\x1b[2J, Привет'


@pytest.fixture
async def world(start, database_url):
    router = Router()

    @router.message(F.text)
    async def offer(message):
        await message.answer_invoice(
            "A", "A", message.text, "XTR", [LabeledPrice(label="A", amount=5)]
        )

    @router.pre_checkout_query()
    async def check_out(query):
        await query.answer(ok=True)

    @router.message(F.successful_payment.invoice_payload != "lost")
    async def paid(message, state):
        await state.update_data(paid=message.message_id)
        return message.answer("Your goods")

    return await start(router, database_url=database_url)


@pytest.fixture
def payments(spawn, world, database_url):
    async def payments(*words, code=0):
        command = spawn("payments", *map(str, words), DATABASE_URL=database_url)
        assert await command.exit_code() == code, command.output
        return command.output

    return payments


async def buy(person, payload):
    await person.send(payload)
    await person.pay()


async def test_it_lists_the_journal_newest_first(world, payments):
    assert await payments("--json") == "[]\n"
    await buy(world.bob, AWKWARD)
    await world.bob.get_refund()
    await buy(world.alisa, "lost")
    lost, refund, paid = json.loads(await payments("--json"))
    fields = "at kind charge_id sender_id amount currency payload name outcome"
    assert list(paid) == fields.split()
    assert [
        (each["kind"], each["sender_id"], each["outcome"]) for each in (lost, refund, paid)
    ] == [
        ("successful_payment", world.alisa.id, "kept"),
        ("refunded_payment", world.bob.id, "dropped"),
        ("successful_payment", world.bob.id, "stored"),
    ]
    assert (paid["amount"], paid["currency"], paid["payload"]) == (5, "XTR", AWKWARD)
    lines = (await payments("--user", world.bob.id)).splitlines()
    assert [paid["charge_id"] in line and line.isprintable() for line in lines] == [True, True]
    table = list(csv.DictReader(io.StringIO((await payments("--csv")).removeprefix("\ufeff"))))
    assert table[-1]["payload"] == "'" + AWKWARD.replace("@", "'@")


async def test_check_names_what_is_kept_and_what_the_journal_lacks(world, payments, telegram):
    await buy(world.bob, "served")
    assert "To look into: 0" in await payments("check")
    await buy(world.bob, "lost")
    payer = {"type": "user", "transaction_type": "invoice_payment", "user": world.bob.user}
    others = [{"id": str(n), "amount": 1, "date": 1, "source": {"type": "new"}} for n in range(230)]
    old = {"id": "before", "amount": 7, "date": 1, "source": payer}
    unknown = old | {"id": "unknown", "date": int(time.time())}
    telegram.star_transactions += [*others, old, unknown]
    kept, lacking, total = (await payments("check", code=1)).splitlines()
    assert "is still kept: 5 Stars" in kept and lacking.startswith("unknown is not in the journal")
    assert total.endswith(": 3. To look into: 2.")


async def test_a_payment_counts_as_kept_until_its_goods_are_sent(world, payments, telegram):
    telegram.fail("sendMessage", bad_request("chat not found"), times=1)
    await buy(world.bob, "served")
    assert "is still kept" in await payments("check", code=1)
    await retry(world)
    assert json.loads(await payments("--json"))[0]["outcome"] == "stored"


@pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
@pytest.mark.parametrize("words", [["--json", "--csv"], ["retry", "1"], ["--user", "0"]])
async def test_bad_words_get_a_line(spawn, database_url, words):
    command = spawn("payments", *words, DATABASE_URL=database_url)
    assert await command.exit_code() and "Traceback" not in command.output
    assert "payments" in command.output or "--user takes" in command.output
