import json
from contextlib import AsyncExitStack

import pytest
from aiogram import F, Router
from aiogram.filters import Command

from bot import create_dispatcher
from middlewares.depend import Depend, DependExit
from playground import page, tour
from playground.demo import open_playground
from playground.trace import Recorder
from tests.helpers import http, with_routers

ACTION = {"who": "alisa", "where": "private", "language": "en", "kind": "text", "text": "Hi"}


@pytest.fixture
async def serve():
    async with AsyncExitStack() as stack:
        yield lambda *routers: stack.enter_async_context(
            open_playground(with_routers(create_dispatcher, *routers), "127.0.0.1", 0)
        )


async def act(url, **changes):
    _, body = await http("POST", f"{url}act", json=ACTION | changes)
    return json.loads(body.splitlines()[-1])


def flatten(step):
    return [step, *(inner for child in step["steps"] for inner in flatten(child))]


async def test_a_forks_router_shows_in_the_trace(serve):
    async def is_polite(message):
        return {"manners": 5}

    async def add_spice(handler, event, data):
        return await handler(event, data | {"spice": "pepper"})

    def pick_dish(command):
        return DependExit() if command.args == "nothing" else "soup"

    async def cook(message, command, spice, dish=Depend(pick_dish)):
        if command.args == "badly":
            raise ValueError
        return message.answer(f"{dish} with {spice}")

    kitchen = Router(name="kitchen")
    kitchen.message.filter(is_polite)
    kitchen.message.middleware(add_spice)
    kitchen.message.register(cook, F.photo)
    kitchen.message.register(cook, Command("cook"))
    url = await serve(kitchen)

    turn = await act(url, text="/cook")
    assert turn["replies"][0]["text"] == "soup with pepper"
    steps = flatten(turn["trace"])
    seen = [(step["kind"], step["name"], step["outcome"], step["passed"]) for step in steps]
    expected = [
        ("outer", "CounterMiddleware", "ok", {"counter": "1"}),
        ("router", "kitchen", "ok", {}),
        ("filter", "is_polite", "ok", {"manners": "5"}),
        ("filter", "F (a magic filter)", "no", {}),
        ("filter", "Command('cook')", "ok", {"command": "'/cook'"}),
        ("dependency", "pick_dish", "ok", {"result": "'soup'"}),
        ("inner", "add_spice", "ok", {"spice": "'pepper'"}),
        ("handler", "cook", "ok", {}),
        ("call", "sendMessage", "ok", {}),
    ]
    assert [row for row in seen if row in expected] == expected
    assert (
        steps[-2]["about"] == f"tests/playground/test_playground.py:{cook.__code__.co_firstlineno}"
    )
    assert "dependency pick_dish stopped it" in (await act(url, text="/cook nothing"))["verdict"]
    assert (await act(url, text="/cook badly"))["verdict"].startswith("cook failed with ValueError")
    assert "No handler wanted it: 3 filters said no" in (await act(url, where="group"))["verdict"]


async def test_recording_changes_no_outcome(start):
    def create(services):
        dp = create_dispatcher(services)
        dp.startup.register(recorder.attach)
        return dp

    recorder = Recorder()
    assert await tour.play(await start(create=create)) == 0
    assert len(recorder.traces) > 20


@pytest.mark.parametrize(
    "headers",
    [{"Host": "evil.example"}, {"Origin": "http://evil.example"}, {"Sec-Fetch-Site": "cross-site"}],
)
async def test_other_sites_are_refused(serve, headers):
    url = await serve()
    assert (await http("POST", f"{url}act", json=ACTION, headers=headers))[0] == 403
    assert (await http("GET", f"{url}state", headers=headers))[0] == 403
    assert (await http("GET", f"{url}state", headers={"Host": "localhost:9000"}))[0] == 200


async def test_bad_actions_are_refused_with_the_reason(serve):
    url = await serve()
    for change, words in (
        ({"who": "settings"}, "who"),
        ({"text": " "}, "empty"),
        ({"text": "\ud800"}, "JSON"),
        ({"text": "😀" * 2049}, "4096"),
        ({"text": "a" * 100_000}, "4096"),
    ):
        status, body = await http("POST", f"{url}act", json=ACTION | change)
        assert status == 400 and words in body
    assert (await http("POST", f"{url}act", data=json.dumps(ACTION)))[0] == 415


async def test_history_is_bounded(serve, monkeypatch):
    monkeypatch.setattr(page, "HISTORY", 3)
    url = await serve()
    for number in range(5):
        await act(url, text=str(number))
    history = json.loads((await http("GET", f"{url}state"))[1])["history"]
    assert [turn["text"] for turn in history] == ["2", "3", "4"]
