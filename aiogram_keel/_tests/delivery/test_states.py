"""The table of states in ARCHITECTURE.md, against what updates really do."""

import asyncio
import json
import logging
import re

import pytest
from aiogram import Router
from aiogram.dispatcher.event.bases import SkipHandler

from aiogram_keel._delivery.running.run import current_run
from aiogram_keel._delivery.tracker import State
from aiogram_keel._playground.simulator import bad_request, flood_wait
from aiogram_keel._tests.delivery import bank
from tests.helpers import delivered, kept, router_for, rows, tr
from tests.servers import ROOT

MANUAL = (ROOT / "aiogram_keel" / "ARCHITECTURE.md").read_text("utf-8")
NEXT = {
    state: re.findall(r"`(\w+)`", following)
    for state, following in re.findall(r"(?m)^\| `([A-Z]+)` \|[^|]+\|([^|]+)\|", MANUAL)
}


class Steps:
    """A handler and an error handler that do as they are told. Only a first run stops at `hold`."""

    def __init__(self, handler, error_handler=""):
        self.plans, self.begun = {"handler": handler, "error handler": error_handler}, []
        self.run, self.is_held = None, False

    def routers(self):
        async def handle(message, session):
            return await self.play("handler", message, session)

        async def handle_error(event, session):
            if not self.plans["error handler"]:
                raise SkipHandler
            return await self.play("error handler", event.update.message, session)

        errors = Router()
        errors.errors.register(handle_error)
        return bank.router, router_for(handle), errors

    async def play(self, who, message, session):
        self.run = current_run()
        self.begun.append(who)
        for step in self.plans[who].split():
            if step in ("write", "commit"):
                await session.execute(bank.ADD, {"user": 1})
            if step == "commit":
                await session.commit()
            elif step == "raise":
                raise ValueError
            elif step == "hold" and not self.is_held:
                self.is_held = True
                await asyncio.Event().wait()
            elif step == "answer":
                return message.answer(who)
        return None


@pytest.fixture
def moves(caplog):
    caplog.set_level(logging.DEBUG, "transport.tracker")
    return lambda: re.findall(r"Update \d+: (\w+) -> (\w+)", caplog.text)


def test_the_manual_has_each_state_in_its_order():
    assert list(NEXT) == [state.name for state in State]


WAYS = {
    ("", ""): "RUNNING DONE",
    ("write", ""): "RUNNING DONE",
    ("write answer", ""): "RUNNING ANSWERING DONE",
    ("commit", ""): "RUNNING MARKED DONE",
    ("commit answer", ""): "RUNNING MARKED ANSWERING DONE",
    ("write raise", "write"): "RUNNING KEPT",
    ("commit raise", "write"): "RUNNING MARKED KEPT",
    ("raise", "commit"): "RUNNING REPORTING KEPT",
    ("commit raise", "commit answer"): "RUNNING MARKED REPORTING ANSWERING KEPT",
}


@pytest.mark.parametrize("plans", WAYS, ids=" / ".join)
async def test_an_update_moves_as_the_manual_says(start, mode, moves, plans):
    world = await start(*Steps(*plans).routers(), mode=mode)
    await world.bob.send("/test")
    assert [new for _, new in moves()] == WAYS[plans].split()
    assert [(old, new) for old, new in moves() if new not in NEXT[old]] == []
    assert len(await kept(world)) == WAYS[plans].endswith("KEPT")
    await world.stop()
    assert await rows(world, "SELECT finished, payload, remains FROM updates") == [(1, None, None)]


async def test_an_answer_that_is_refused_is_kept(start, telegram, moves):
    world = await start(*Steps("write answer", "write").routers())
    telegram.fail("sendMessage", bad_request("SOMETHING"))
    await world.bob.send("/test")
    assert (moves()[-1], len(await kept(world))) == (("ANSWERING", "KEPT"), 1)


@pytest.mark.parametrize(
    ("state", "plans", "row", "begun", "texts", "failures"),
    [
        ("RUNNING", ["hold answer"], (0, None, None), ["handler"], ["handler"], 0),
        ("MARKED", ["commit hold"], (0, True, False), [], [tr("interrupted")], 1),
        ("MARKED", ["commit hold", "write"], (0, True, False), ["error handler"], [], 1),
        ("REPORTING", ["raise", "commit hold answer"], (0, True, True), [], [], 1),
        ("ANSWERING", ["write answer"], (1, None, False), [], ["handler"], 0),
    ],
)
async def test_what_a_new_process_finds_and_does(
    start, telegram, mode, database_url, quick, state, plans, row, begun, texts, failures
):
    steps = Steps(*plans)
    world = await start(*steps.routers(), mode=mode, database_url=database_url, stop_timeout="0")
    telegram.fail("sendMessage", flood_wait(3600), times=int(state == "ANSWERING"))
    telegram.push(world.bob.message("/test"))
    await world.until(lambda: steps.is_held or (steps.run and steps.run.wakes_at))
    assert steps.run.tracker.state.name == state
    await world.stop()
    ((finished, remains),) = await rows(world, "SELECT finished, remains FROM updates")
    left = json.loads(remains or "{}")
    assert (finished, left.get("mark") and True, left.get("reported")) == row

    steps.begun.clear()
    telegram.queue.webhook_set_at = 0
    await world.start()
    await world.until(lambda: world.ended() - world.ended("duplicate"))
    assert (steps.begun, delivered(telegram), len(await kept(world))) == (begun, texts, failures)


@pytest.mark.parametrize(
    ("remains", "note", "text"),
    [
        ("'damaged'", None, "apology"),
        ("'[]'", None, "apology"),
        ("""'{"mark": "The handler", "album": ["damaged"]}'""", None, "apology"),
        ("'damaged'", '{"mark": "The handler", "spent": true}', "apology"),
        ("NULL", "", "interrupted"),
    ],
)
async def test_a_row_or_note_that_cannot_be_read_is_kept_and_holds_up_nobody(
    start, telegram, mode, tmp_path, remains, note, text
):
    steps = Steps("commit hold")
    world = await start(*steps.routers(), stop_timeout="0")
    update_id = telegram.push(world.bob.message("/test"))["update_id"]
    await world.until(lambda: steps.is_held)
    await world.stop()
    await rows(world, f"UPDATE updates SET remains = {remains}")
    if note is not None:
        (folder := tmp_path / "bot.db-marks" / str(world.settings.bot_id)).mkdir(parents=True)
        (folder / str(update_id)).write_text(note)
    world = await start(*steps.routers(), mode=mode)
    await world.bob.send("/say next")
    assert [each.marked for each in await kept(world)] == [True]
    assert (steps.begun, delivered(telegram)) == (["handler"], [tr(text), "next"])


async def test_a_failure_is_kept_while_its_row_is_being_saved(start, mode, database_url):
    async def fail(message):
        raise ValueError

    router = router_for(fail)

    @router.errors()
    async def end_as_a_save_begins(event):
        (run := current_run()).share_fsm(True)  # as for a slow handler, under a webhook
        run.tracker.save_soon()

    world = await start(router, mode=mode, database_url=database_url)
    await world.bob.send("/test")
    assert [each.error for each in await kept(world)] == ["ValueError"]
