"""Save as a test: turns the conversation so far into a pytest function.

The conversation is first played again on new bots. The test asserts only what was the same each
time and owed nothing to chance or to the time of day.
"""

import base64
import itertools
import re
from collections.abc import Iterator
from datetime import date
from typing import Any

from playground.conversation import NotPossible, World
from playground.conversation._settings import NOT_FOLLOWED, settings_for_tests
from playground.page._actions import CONSTANTS
from playground.page._replay import replay
from playground.page._source import INDENT, Code, call, literal, statement
from playground.simulator import Json

Played = list[tuple[Json, tuple[Json, ...]]]

REPLAYS = 3
MAX_INLINE = 2000  # bytes of a file that are written into the test
UNHURRIED = 5  # more steps than this, sent as fast as a test does, could meet a limit


async def write_test(world: World, steps: list[Json], example: str | None) -> str:
    steps = [step | {"args": small(step["args"])} if "args" in step else step for step in steps]
    steps = [step | {"options": small(step["options"])} for step in steps]
    hurried = len(steps) > UNHURRIED and not any(step.get("limited") for step in steps)
    options = {"rate_limit": "off"} if hurried else {}
    settings = {name: value for name, value in world.values.items() if name not in NOT_FOLLOWED}
    settings |= settings_for_tests() | options
    runs = []
    for _ in range(REPLAYS):
        if hasattr(world, "replay"):  # its bot is in another process
            runs.append(await world.replay(settings, steps))
        else:
            runs.append(await replay(world.create_dispatcher, settings, steps))
    if not all(runs):
        raise NotPossible("The first step cannot be repeated on a bot that starts afresh.")
    lines = call("world = await start", [Code("router")] if example else [], options)
    if rolls := [roll for step in steps for roll in step.get("rolls", [])]:
        lines += statement("world.telegram.rolls =", rolls)
    repeated = played(steps, runs)
    lines += body(repeated)
    if min(map(len, runs)) < len(steps):
        lines.append(
            f"{INDENT}# The next step could not be repeated on a new bot, so this ends here."
        )
    used = [name for name in sorted(CONSTANTS) if f"'name': '{name}'" in str(repeated)]
    imports = [f"from examples.{example} import router"] if example else []
    imports += [f"from playground.conversation import {', '.join(used)}"] if used else []
    head = [*imports, "", ""] if imports else []
    return "\n".join([*head, "async def test_conversation(start):", *lines, ""])


def small(value: Any) -> Any:
    """A large file is cut short: few handlers read its end, and it would drown the test."""
    if isinstance(value, list):
        return [small(each) for each in value]
    if isinstance(value, dict) and isinstance(value.get("bytes"), str):
        content = base64.b64decode(value["bytes"])
        return {
            "bytes": base64.b64encode(
                content[: MAX_INLINE if len(content) <= MAX_INLINE else 64]
            ).decode()
        }
    return {k: small(v) for k, v in value.items()} if isinstance(value, dict) else value


def played(steps: list[Json], runs: list[list[Json]]) -> Played:
    """Each step that every replay could make, with what each saw."""
    pairs = zip(steps, zip(*runs, strict=False), strict=False)
    return [(step, seen) for step, seen in pairs if not any("missing" in each for each in seen)]


def body(repeated: Played) -> Iterator[str]:
    languages: dict[str, str] = {}
    for is_move, group in itertools.groupby(repeated, lambda p: p[0]["call"] == "advance"):
        if is_move:
            days = sum(step["options"]["days"] for step, _ in group)
            yield from ["", *call("await world.clock.advance", [], {"days": days})]
            continue
        for step, seen in group:
            person = f"world.{step['who']}"
            args = [as_python(each, person) for each in step["args"]]
            options = {name: as_python(each, person) for name, each in step["options"].items()}
            if step["call"] == "wait_for":
                yield from call(f"await {person}.wait_for", args, options)
                continue
            yield ""
            if languages.get(person, "en") != step["language"]:
                languages[person] = step["language"]
                yield from statement(f"{person}.language =", step["language"])
            checks = [] if step["call"] == "create_topic" else list(assertions(seen))
            yield from call(
                f"{'answer = ' * bool(checks)}await {person}.{step['call']}", args, options
            )
            yield from checks


def as_python(argument: Any, person: str) -> Any:
    match argument:
        case {"name": name}:
            return Code(name)
        case {"topic": name}:
            return Code(f"world.topic({literal(name)})")
        case {"bytes": content}:
            return base64.b64decode(content)
        case {"message": place}:
            return Code(
                f"{person}.sees({as_python(argument.get('chat', ''), person)}).messages[{place}]"
            )
        case list():
            return [as_python(each, person) for each in argument]
    return argument


def assertions(seen: tuple[Json, ...]) -> Iterator[str]:
    runs = [each["facts"] for each in seen]
    chance = any(each["chance"] for each in seen)
    if not any(facts["answer"] for facts in runs):
        yield from [] if chance else [f"{INDENT}assert not answer"]
        return
    shared = [name for name in runs[0] if name != "answer" and all(name in f for f in runs)]
    for name in shared:
        value = runs[0][name]
        is_fixed = name in ("answer.dice", "answer.methods") or not (
            chance or tells_time(str(value))
        )
        if is_fixed and all(facts[name] == value for facts in runs):
            yield from statement(f"assert {name} ==", value)
        else:
            yield f"{INDENT}assert {name}  # it varies from run to run"
    if not shared and all(facts["answer"] for facts in runs):
        yield f"{INDENT}assert answer"


def tells_time(text: str) -> bool:
    """The real time or date is the same in each replay, and will not be tomorrow."""
    today = date.today()
    dates = (f"{today:%Y-%m-%d}", f"{today:%d.%m}", f"{today:%d/%m}", f"{today:%m/%d}")
    spelt = (f"{today.day} {today:%b}", f"{today:%B} {today.day}")
    return bool(re.search(r"\d:\d\d", text)) or any(each in text for each in (*dates, *spelt))
