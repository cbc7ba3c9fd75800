"""Save as a test: turns the conversation so far into a pytest function.

The conversation is first played again on new bots. The test loosens only what varied among those.
"""

import asyncio
import base64
import difflib
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..._project import project
from ..conversation import AnyOrder, Like, NotPossible, World
from ..conversation._routers import example_module
from ..conversation._settings import is_followed, settings_for_tests
from ..simulator import Json
from ._actions import CONSTANTS
from ._replay import ANOTHER_TIME, replay
from ._source import INDENT, Code, call, python_for, statement
from ._varying import MOST_REPLAYS, seed_for_another_order

REPLAYS = 3
MAX_INLINE = 2000  # bytes of a file that are written into the test
UNHURRIED = 5  # more steps than this, sent as fast as a test does, could meet a limit
WORD = re.compile(r"\d+(?:[.,:/-]\d+)*|\w+|\s+|.", re.DOTALL)


@dataclass
class Some:
    """A list whose length varies, and the items that it always has."""

    items: list[Any]


async def write_test(world: World, steps: list[Json], example: str | None) -> Json:
    """Its `code`, and `notes` on where it is not the conversation that was had."""
    steps = [step | {name: small(step[name]) for name in ("args", "options")} for step in steps]
    hurried = len(steps) > UNHURRIED and not any(step.get("limited") for step in steps)
    options = {"rate_limit": "off"} if hurried else {}
    live = {name: value for name, value in world.values.items() if is_followed(name)}
    runs = await replays(world, steps, options, live)
    usual = [run for number, run in enumerate(runs) if number != ANOTHER_TIME]
    if not (count := min(len(run["seen"]) for run in usual)):
        raise NotPossible("The first step cannot be repeated on a bot that starts afresh.")
    checks = [merge([run["seen"][n] for run in runs if run["seen"][n:]]) for n in range(count)]
    errors = list(dict.fromkeys(name for run in usual for name in run["errors"]))

    lines = call("world = await start", [Code("router")] if example else [], options)
    if errors:
        lines += [f"{INDENT}# The bot fails in this conversation. Mend that, and remove this line."]
        lines += call("world.allow_errors", errors, {})
    if rolls := [roll for step in steps for roll in step.get("rolls", [])]:
        lines += statement("world.telegram.rolls =", rolls)
    lines += body(steps[:count], checks)
    used = names_in([steps[:count], checks])
    imports = [f"from aiogram_keel.testing import {', '.join(used)}"] if used else []
    imports += [f"from {example_module(example)} import router"] if example else []
    head = [*imports, "", ""] if imports else []
    code = "\n".join([*head, "async def test_conversation(start):", *lines, ""])
    said = [*notes(steps, checks, errors, runs[0]["lacking"], live), *doubts(checks, runs)]
    return {"code": code, "notes": said}


async def replays(world: World, steps: list[Json], options: Json, live: Json) -> list[Json]:
    """Enough of them for each of a random choice's items to come up, within reason."""
    conftest = project().root / "tests" / "conftest.py"
    has_keys = conftest.is_file() and "foreign_keys = True" in conftest.read_text("utf-8")
    values = {"foreign_keys": str(has_keys)} | settings_for_tests() | options
    patience = 3 + min(max(step.get("waited", 0) for step in steps), 25)
    runs: list[Json] = []
    while len(runs) < max(
        [REPLAYS, *(min(n or 9, MOST_REPLAYS) for r in runs for n in r["draws"])]
    ):
        order = {"values": values, "live": live, "number": len(runs), "patience": patience}
        if hasattr(world, "replay"):  # its bot is in another process
            if len(runs) == 1:
                order["hash_seed"] = await asyncio.to_thread(
                    seed_for_another_order, runs[0]["seen"]
                )
            runs.append(await world.replay(order, steps))
        else:
            runs.append(await replay(world.create_dispatcher, order, steps))
    return runs


def notes(
    steps: list[Json], checks: list[Json], errors: list[str], lacking: list[str], live: Json
) -> Iterator[str]:
    apart = live.keys() - {*settings_for_tests(), *lacking, "foreign_keys"}
    if names := ", ".join(map(str.upper, lacking)):
        yield (
            f"The test fails until you add {names} to tests/settings.env, with the same value as "
            "in .env, which tests never read."
        )
    if names := ", ".join(sorted(map(str.upper, apart))):
        yield f"The test runs without {names}, which .env has and tests/settings.env has not."
    if errors:
        yield f"The bot raised {', '.join(errors)}. The test allows that, and asserts the rest."
    for number, (step, expected) in enumerate(zip(steps, checks, strict=False), 1):
        if any(value != expected.get(name, value) for name, value in step.get("live", {}).items()):
            yield f"At step {number}, a new bot answers otherwise. The test has its answer."
    if len(checks) < len(steps):
        yield f"Step {len(checks) + 1} cannot be repeated on a new bot, so the test ends before it."


def doubts(checks: list[Json], runs: list[Json]) -> Iterator[str]:
    def is_open(value: Any) -> bool:
        if isinstance(value, list):
            return any(map(is_open, value))
        return isinstance(value, Some) or (isinstance(value, Like) and value.pieces == (...,))

    if (count := len(runs[ANOTHER_TIME]["seen"])) < len(checks):
        yield (
            f"Step {count + 1} depends on the real date or time, so the test will fail on another "
            "day. In the handler, take `clock` and use clock.now(), which a test holds still."
        )
    for number, expected in enumerate(checks, 1):
        if is_open(list(expected.values())):
            yield f"At step {number}, a whole text or message varies. The test takes any there."
    if any(not 0 < choices <= MOST_REPLAYS for run in runs for choices in run["draws"]):
        yield (
            f"The bot draws from more choices than the {len(runs)} that were tried."
            " If a rare one changes its answer, the test fails now and then."
        )


def small(value: Any) -> Any:
    """A large file is cut short: few handlers read its end, and it would drown the test."""
    if isinstance(value, list):
        return [small(each) for each in value]
    if isinstance(value, dict) and isinstance(value.get("bytes"), str):
        content = base64.b64decode(value["bytes"])
        start = content if len(content) <= MAX_INLINE else content[:64]
        return {"bytes": base64.b64encode(start).decode()}
    return {k: small(v) for k, v in value.items()} if isinstance(value, dict) else value


def merge(runs: list[Json]) -> Json:
    """What each expression was in every run."""
    names = [name for name in runs[0] if all(name in facts for facts in runs)]
    return {name: common([facts[name] for facts in runs]) for name in names}


def common(values: list[Any]) -> Any:
    first = values[0]
    if all(each == first for each in values):
        return first
    if isinstance(first, str):
        return Like(*common_pieces(values))
    if not isinstance(first, list):
        return None
    always = Some([item for item in first if all(item in each for each in values)])
    if any(len(each) != len(first) for each in values):
        return always
    if all(AnyOrder(*first) == each for each in values):
        return AnyOrder(*first)
    items = [common(list(each)) for each in zip(*values, strict=True)]
    return always if any(each is None or isinstance(each, Some) for each in items) else items


def common_pieces(texts: list[str]) -> Iterator[Any]:
    """The words that all the texts have, with `...` wherever any of them differs."""
    words, *others = (WORD.findall(text) for text in texts)
    kept, gaps = set(range(len(words))), set[int]()
    for other in others:
        for change, start, end, *_ in difflib.SequenceMatcher(
            None, words, other, False
        ).get_opcodes():
            if change != "equal":
                kept -= set(range(start, end))
                gaps.add(start)
    pieces: list[Any] = []
    for place, word in enumerate([*words, ""]):
        pieces += [...] * (place in gaps) + ([word if place in kept else ...] if word else [])
    # Between two gaps, a space or a comma is the same only by luck.
    text = re.sub(r"\0(?:[^\w\0]*\0)+", "\0", "".join("\0" if p is ... else p for p in pieces))
    for is_gap, letters in itertools.groupby(text, "\0".__eq__):
        yield ... if is_gap else "".join(letters)


def body(steps: list[Json], checks: list[Json]) -> Iterator[str]:
    languages: dict[str, str] = {}
    for step, expected in zip(steps, checks, strict=True):
        who = step.get("who", "")
        doer = f"world.{who}" if who else "world.clock" if step["call"] == "advance" else "world"
        yield ""
        if who and languages.setdefault(who, "en") != step["language"]:
            languages[who] = step["language"]
            yield from statement(f"{doer}.language =", step["language"])
        lines, is_topic = list(assertions(expected)), step["call"] == "create_topic"
        args = [python_for(each, who) for each in step["args"]]
        options = {name: python_for(each, who) for name, each in step["options"].items()}
        is_used = any("answer" in line.partition("==")[0] for line in lines)
        kept = ("topic = " if is_topic else "answer = ") * is_used
        yield from call(f"{kept}await {doer}.{step['call']}", args, options)
        yield from [f"{INDENT}answer = topic.answer"] * (is_topic and is_used)
        yield from lines


def assertions(expected: Json) -> Iterator[str]:
    facts = {name: value for name, value in expected.items() if name != "answer"}
    if expected["answer"] is False:
        yield f"{INDENT}assert not answer"
    elif expected["answer"] and not any("answer" in name for name in facts):
        yield f"{INDENT}assert answer"
    for name, value in facts.items():
        if isinstance(value, Some) and value.items:
            yield from statement("always =", value.items)
            yield from statement("found =", Code(name))
            yield f"{INDENT}assert all(each in found for each in always)  # the rest varies"
        elif value is None or isinstance(value, Some):
            yield f"{INDENT}assert {name}  # it varies"
        else:
            yield from statement(f"assert {name} ==", value)


def names_in(value: Any) -> list[str]:
    """Those that the test must import, in ruff's order."""
    if isinstance(value, Like | AnyOrder):
        return [type(value).__name__]
    if isinstance(value, dict) and value.keys() == {"name"} and value["name"] in CONSTANTS:
        return [value["name"]]
    if isinstance(value, dict):
        value = [each for name, each in value.items() if name not in ("live", "place")]
    found = {name for each in value for name in names_in(each)} if isinstance(value, list) else ()
    return sorted(found, key=lambda name: (not name.isupper(), name))
