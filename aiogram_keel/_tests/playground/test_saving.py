"""A saved test passes as saved, and fails when the bot changes."""

import asyncio
import importlib
import json
import random
import runpy
from contextlib import AsyncExitStack
from datetime import datetime

import pytest
from aiogram import F, Router
from aiogram.filters import Command
from aiogram.utils.keyboard import InlineKeyboardBuilder, ReplyKeyboardBuilder

from aiogram_keel._playground.conversation import ADMIN_ID
from aiogram_keel._playground.conversation._routers import with_example
from aiogram_keel._playground.demo import open_playground
from aiogram_keel._playground.simulator import Simulator
from aiogram_keel.testing import open_world
from tests.helpers import TEST_SETTINGS, assert_ruff_accepts, http, with_routers

SHOWN = ("text", "caption", "title", "description")
CONVERSATIONS = {
    "menu": ["/menu", ("press", "Catalogue"), ("press", "Next"), ("press", "Hide the menu")],
    "form": ["/form", "Ann", "old", "30", "Oslo", "/cancel"],
    "shop": ["/shop", ("inline", "mug"), ("choose", "Mug cake"), ("press", "Pay"), "/paysupport"],
    "reminders": ["/remind 10m Tea", "a day"],
    "assistant": ["Why?", "/stop"],
    "broadcast": ["/start", ("text", "/broadcast Hi", "admin"), "a day"],
    "feedback": ["Help", ("text", "Who?", "admin")],
    "moderator": [("join", "", "stranger", "group"), ("press", "I am human", "stranger", "group")],
    "mini_app": ["/app"],
    "preferences": ["/language", ("press", "ru"), "/timezone Asia/Tokyo"],
}
router = Router(name="saving")
keys = ["Tea", "Coffee", "Milk"]


@router.message(Command("hours"))
async def hours(message):
    buttons = InlineKeyboardBuilder()
    for label in random.sample(keys, len(keys)):
        buttons.button(text=label, callback_data=label)
    await message.answer("We are open 9:00-18:00", reply_markup=buttons.as_markup())


@router.callback_query(F.data.in_(keys))
async def chosen(press):
    await press.answer(
        f"Order {random.randint(1000, 9999)} is made at {datetime.now():%H:%M %d %B}."
    )


@router.message(Command("bug"))
async def bug(message):
    raise KeyError


async def remind(bot, chat_id):
    await bot.send_message(chat_id, "open")


@router.message(Command("soon"))
async def soon(message, jobs):
    await jobs.later(0.2, remind, chat_id=message.chat.id)


@pytest.fixture
async def visitor(create, tmp_path):
    class Visitor:
        async def open(self, *routers, example=None, **values):
            self.create = with_example(with_routers(create, *routers), example)
            playground = open_playground(
                self.create, "127.0.0.1", 0, example, **TEST_SETTINGS | values
            )
            self.url = await stack.enter_async_context(playground)
            return self

        async def post(self, path, **body):
            status, text = await http("POST", self.url + path, json=body)
            assert status == 200, text
            return json.loads(text.splitlines()[-1])

        async def sees(self, who="alisa", where="private"):
            return json.loads((await http("GET", f"{self.url}view?who={who}&where={where}"))[1])

        async def act(self, kind, text, who="alisa", where="private"):
            shown = (await self.sees(who, where))["messages"]
            under = [m["id"] for m in shown if kind == "press" and text in str(m["buttons"])]
            action = {"who": who, "where": where, "language": "en", "kind": kind, "text": text}
            await self.post("act", **action, message_id=under[-1] if under else None)

        async def save(self):
            saved = await self.post("test")
            (path := tmp_path / "test_saved.py").write_text(saved["code"], "utf-8")
            assert_ruff_accepts(path)
            self.test = runpy.run_path(path)["test_conversation"]
            await stack.aclose()
            return saved

        async def passes(self):
            async def start(*_routers, **values):
                world = open_world(self.create, **TEST_SETTINGS | values)
                self.world = await worlds.enter_async_context(world)
                self.world.faults.is_strict, self.world._late_within = True, 5
                return self.world

            async with AsyncExitStack() as worlds:
                try:
                    await self.test(start)
                except (AssertionError, LookupError):
                    return False
            return True

    async with AsyncExitStack() as stack:
        yield Visitor()


def changing(value, change, name=""):
    """Apply `change` to each text and label in a call's parameters."""
    if isinstance(value, dict):
        return {key: changing(each, change, key) for key, each in value.items()}
    if isinstance(value, list):
        return [changing(each, change, name) for each in value]
    return change(value) if name in SHOWN and isinstance(value, str) and value else value


@pytest.mark.parametrize("example", CONVERSATIONS)
@pytest.mark.slow
async def test_it_fails_at_any_change_of_a_text_or_a_button(visitor, example, monkeypatch):
    async def think(question):
        yield "Because."

    async def run(self, call, run=Simulator.run):
        if call.method != "setMyCommands":
            call.params = changing(call.params, change)
        return await run(self, call)

    def change(text):
        met[text] = None
        return f"{text}!" if text == changed else text

    monkeypatch.setattr(importlib.import_module("examples.assistant"), "think", think)
    await visitor.open(example=example)
    for step in CONVERSATIONS[example]:
        if step == "a day":
            await visitor.post("day", days=1)
        else:
            await visitor.act(*("text", step) if isinstance(step, str) else step)
    assert (await visitor.save())["notes"] == []
    met, changed = {}, None
    monkeypatch.setattr(Simulator, "run", run)
    assert await visitor.passes() and met
    for changed in list(met):
        assert not await visitor.passes(), changed


async def test_only_what_varies_is_loosened(visitor, monkeypatch):
    await visitor.open(router)
    await visitor.act("text", "/hours")
    await visitor.act("press", "Tea")
    code = (await visitor.save())["code"]
    assert '== ["We are open 9:00-18:00"]' in code and "AnyOrder(" in code
    assert 'Like("Order ", ..., " is made at ", ..., ".")' in code
    assert await visitor.passes()
    monkeypatch.setitem(globals(), "keys", ["Tea", "Coffee", "Cocoa"])
    assert not await visitor.passes()


@pytest.mark.slow
async def test_a_late_message_is_not_taken_for_an_older_one(visitor, monkeypatch):
    async def forget(bot, chat_id):
        pass

    await visitor.open(router)
    for text in ("/hours", "/soon"):
        await visitor.act("text", text)
    while (await visitor.sees())["messages"][-1]["text"] != "open":
        await asyncio.sleep(0.02)
    assert "late_answer" in (await visitor.save())["code"] and await visitor.passes()
    monkeypatch.setattr(remind, "__code__", forget.__code__)
    assert not await visitor.passes()


async def test_it_passes_with_a_bug_and_says_so_and_clearing_forgets_that(visitor):
    await visitor.open(router, parse_mode="HTML", fsm_days="3")
    await visitor.act("text", "/hours")
    await visitor.post("day", days=1)
    await visitor.post("clear")
    view = await visitor.sees()
    assert (view["messages"], view["day"]["label"]) == ([], "Mon 14 Dec")
    await visitor.act("text", "/bug")
    saved = await visitor.save()
    assert "/hours" not in saved["code"] and await visitor.passes()
    assert "FSM_DAYS" in saved["notes"][0] and "KeyError" in saved["notes"][1]


def keyboard(label, url):
    return InlineKeyboardBuilder().button(text=label, url=url).as_markup()


def below(label):
    return ReplyKeyboardBuilder().button(text=label).as_markup()


async def tip(message, first):
    await message.answer(first)
    if random.choice([True, False]):
        await message.answer("A tip")


async def dice(message, is_changed):
    await message.answer_dice()
    if is_changed:
        await message.answer("Debug")


CHANGES = {
    "chat": lambda m, new: m.bot.send_message(m.chat.id if new else ADMIN_ID, "Secret"),
    "address": lambda m, new: m.answer("Hi", reply_markup=keyboard("Go", f"https://{new}.example")),
    "link": lambda m, new: m.answer(f'<a href="https://{new}.example">Go</a>', parse_mode="HTML"),
    "a new button": lambda m, new: m.answer(
        "Hi", reply_markup=keyboard("Go", "https://a.example") if new else None
    ),
    "another's keys": lambda m, new: m.bot.send_message(
        ADMIN_ID, "Hi", reply_markup=below(str(new))
    ),
    "a new message": dice,
    "beside a random one": lambda m, new: tip(m, str(new)),
}


@pytest.mark.parametrize("kind", ["text", "topic"])
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.slow
async def test_it_fails_at_what_is_added_or_goes_elsewhere(visitor, change, kind):
    changing, is_changed = Router(), False

    @changing.message(F.text | F.forum_topic_created)
    async def answer(message):
        await CHANGES[change](message, is_changed)

    await visitor.open(changing)
    await visitor.act(kind, "Tea", where="forum" if kind == "topic" else "private")
    notes = (await visitor.save())["notes"]
    assert await visitor.passes() and bool(notes) == ("random" in change)
    is_changed = True
    assert not await visitor.passes()


@pytest.mark.slow
async def test_it_tries_draws_from_all_the_range_and_says_what_it_leaves_open(visitor):
    lottery = Router()

    @lottery.message()
    async def draw(message):
        await message.answer("You win" if 13 <= random.randint(1, 20) <= 18 else "You lose")

    await visitor.open(lottery)
    await visitor.act("text", "Go")
    saved = await visitor.save()
    assert 'Like("You ", ...)' in saved["code"] and "rare one" in saved["notes"][0]


async def test_a_key_below_the_input_is_not_a_messages_button_with_its_label(visitor):
    both = Router()

    @both.message(F.text == "Go")
    async def offer(message):
        inline = InlineKeyboardBuilder().button(text="Share", callback_data="old")
        await message.answer("Old", reply_markup=inline.as_markup())
        keys = ReplyKeyboardBuilder().button(text="Share", request_contact=True)
        keys.button(text="Share", request_location=True)
        await message.answer("New", reply_markup=keys.as_markup())

    @both.message()
    async def name_it(message):
        await message.answer(message.content_type.value)

    await visitor.open(both)
    await visitor.act("text", "Go")
    press = {"language": "en", "kind": "press", "text": "Share"}
    await visitor.post("act", **press, who="alisa", where="private", data="location")
    assert (await visitor.sees())["messages"][-1]["text"] == "location"
    outsider = press | {"who": "stranger", "where": "group"}
    assert "must join" in (await http("POST", f"{visitor.url}act", json=outsider))[1]
    await visitor.save()
    assert await visitor.passes()


async def test_a_press_on_todays_date_is_said_to_fail_tomorrow(visitor):
    async def offer(message):
        from datetime import date

        keys = InlineKeyboardBuilder().button(text=str(date.today()), callback_data="day")
        await message.answer("When?", reply_markup=keys.as_markup())

    (days := Router()).message.register(offer, Command("days"))
    await visitor.open(days)
    await visitor.act("text", "/days")
    await visitor.act("press", (await visitor.sees())["messages"][-1]["buttons"][0][0]["text"])
    assert any(
        "Step 2 depends on the real date" in note for note in (await visitor.save())["notes"]
    )
