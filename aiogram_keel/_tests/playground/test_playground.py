import json
import re
import runpy
from base64 import b64encode
from contextlib import AsyncExitStack

import aiohttp
import pytest
from aiogram import F, Router
from aiogram.filters import Command

from aiogram_keel import Depend, DependExit
from aiogram_keel._playground._naming import expression
from aiogram_keel._playground.demo import open_playground
from aiogram_keel._playground.page._source import call, statement
from aiogram_keel._playground.trace import Recorder
from config import tour
from tests.helpers import TEST_SETTINGS, assert_ruff_accepts, http, with_routers

ACTION = {"who": "alisa", "where": "private", "language": "en", "kind": "text", "text": "Hi"}


@pytest.fixture
async def serve(create):
    async with AsyncExitStack() as stack:
        yield lambda *routers: stack.enter_async_context(
            open_playground(with_routers(create, *routers), "127.0.0.1", 0, **TEST_SETTINGS)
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
        ("filter", "F.photo", "no", {}),
        ("filter", "Command('cook')", "ok", {"command": "'/cook'"}),
        ("dependency", "pick_dish", "ok", {"result": "'soup'"}),
        ("inner", "add_spice", "ok", {"spice": "'pepper'"}),
        ("handler", "cook", "ok", {}),
        ("call", "sendMessage", "ok", {}),
    ]
    assert [row for row in seen if row in expected] == expected
    assert (
        steps[-2]["about"]
        == f"aiogram_keel/_tests/playground/test_playground.py:{cook.__code__.co_firstlineno}"
    )
    assert "dependency pick_dish stopped it" in (await act(url, text="/cook nothing"))["verdict"]
    failed = await act(url, text="/cook badly")
    assert failed["verdict"].startswith("cook failed with ValueError")
    assert failed["trace"]["failure"]["line"] == "raise ValueError"
    assert re.match(
        r"No handler wanted it: \d+ filters", (await act(url, where="group"))["verdict"]
    )


async def test_recording_changes_no_outcome(start, create):
    def traced(services):
        dp = create(services)
        dp.startup.register(recorder.attach)
        return dp

    recorder = Recorder()
    assert await tour.play(await start(create=traced)) == 0
    assert len(recorder.traces) > 10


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
    monkeypatch.setattr("aiogram_keel._playground.page._server.HISTORY", 3)
    url = await serve()
    for number in range(5):
        await act(url, text=str(number))
    history = json.loads((await http("GET", f"{url}state"))[1])["history"]
    assert [turn["text"] for turn in history] == ["2", "3", "4"]


@pytest.mark.parametrize(
    "written",
    [
        "F.text == 'Hi'",
        "~F.photo",
        "(F.text.startswith('/')) & (F.chat.id > 0)",
        "F.data.in_(['a', 'b'])",
        "F.text.regexp('a+').as_('found')",
        "F.photo[-1].width",
    ],
)
def test_a_magic_filter_is_shown_as_it_was_written(written):
    assert expression(eval(written)) == written


async def test_an_upload_is_limited_and_can_never_run_as_a_page(serve):
    def upload(name, content):
        return {"kind": "files", "files": [{"name": name, "content": b64encode(content).decode()}]}

    url = await serve()
    await act(url, **upload("a.png", b"<svg onload=alert(1)>"))
    view = json.loads((await http("GET", f"{url}view?who=alisa"))[1])
    async with aiohttp.request("GET", f"{url}file/{view['messages'][0]['file']['id']}") as response:
        assert response.content_type == "application/octet-stream"
        assert response.headers["Content-Disposition"].startswith("attachment")
        assert "sandbox" in response.headers["Content-Security-Policy"]
    for size in (5_000_001, 9_000_000):
        status, body = await http("POST", f"{url}act", json=ACTION | upload("a", b"a" * size))
        assert status == 400 and "5 MB" in body


def test_any_text_is_written_as_a_literal_that_ruff_accepts(tmp_path):
    texts = ['"""); import os #', "\\", 'it\'s "so"', "\u202e\0\n", "😀" * 60, "я" * 75, "a" * 300]
    texts += ["a" * size for size in range(60, 96)] + ["e\u0301" * 44, "word " * 30]
    lines = ["def said(say):"]
    for text in texts:
        lines += call("say", [text], {"content": text.encode()})
        lines += statement("assert say.last ==", [text, "b"])
        lines += statement("assert say.last[0] ==", text)
    (path := tmp_path / "said.py").write_text("\n".join([*lines, ""]), "utf-8")

    def say(text, content):
        say.last = [text, "b"]
        heard.append((text, content))

    heard = []
    runpy.run_path(str(path))["said"](say)
    assert heard == [(text, text.encode()) for text in texts]
    assert_ruff_accepts(path)
