"""Writes a record of failed work as a test, in which one of the tests' people is the sender."""

import json
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from .._errors import SetupError
from .._project import project
from .._settings.model import Settings
from .._storage.fsm.idle import key_of
from .._storage.queues.functions import bare
from .page._source import LINE, Code, call, item_lines, statement
from .simulator._model import CAST

NAMES = ("first_name", "last_name", "username", "title")
AS_THEY_ARE = ("type", "status", "currency", "language_code", "mime_type", "file_id", "state")
COUNTS = ("offset", "length", "message_id", "total_amount")
OTHER_CHANNEL = -1001000000999
TOP = '''"""Failed work {id}, played again.

This file holds {what}
It holds none of the database's rows, and no content of a file: add what the handler needs.
"""
'''
WHAT = {
    "update": "a real message, so read it before you share it. The sender's name and id are gone.",
    "job": "a real job's arguments as they were, so read it before you share it.",
}
ENDING = [
    '    assert world.ended("done") == world.ended()',
    "    print(answer)  # now assert what the right answer is",
]


class Disguise:
    """Puts a test's person wherever the sender was. A name in a text keeps its length."""

    def __init__(self, raw: Any, sender_id: int | None, stand_in: int, bot_id: int) -> None:
        self.sender_id, self.bot_id = sender_id, bot_id
        self.stand_in = OTHER_CHANNEL if (sender_id or 0) < 0 else stand_in
        own = [each for each in dicts_in(raw) if sender_id and each.get("id") == sender_id]
        names = {str(each[name]) for each in own for name in NAMES if each.get(name)}
        self.language = next(
            (each["language_code"] for each in own if "language_code" in each), None
        )
        words = "|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "(?!)"
        self.names = re.compile(rf"(?i)(?<!\w)(?<!^/)(?:{words})(?!\w)")

    def __call__(self, value: Any, key: str = "") -> Any:
        if isinstance(value, list):
            return [self(each, key) for each in value]
        if isinstance(value, dict):
            if "is_bot" in value and value.get("id") == self.bot_id:
                return Code("BOT")
            if self.stand_in > 0 and self.sender_id and value.get("id") == self.sender_id:
                return Code("person.user" if "is_bot" in value else "person.chat")
            return {self.numbered(name): self(each, name) for name, each in value.items()}
        if isinstance(value, str) and key not in AS_THEY_ARE:
            text = self.numbered(value)
            return (
                text if key == "data" else self.names.sub(masked, text)
            )  # a button's is the bot's
        is_the_sender = type(value) is int and value == self.sender_id and key not in COUNTS
        return self.stand_in if is_the_sender else value

    def numbered(self, text: str) -> str:
        if not self.sender_id:
            return text
        return re.sub(rf"(?<!\d){self.sender_id}(?!\d)", str(self.stand_in), text)


def masked(name: re.Match[str]) -> str:
    return "x" * (len(name[0].encode("utf-16-le")) // 2)  # entities count in these units


def dicts_in(value: Any) -> Iterator[dict[str, Any]]:
    if isinstance(value, dict):
        yield value
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from dicts_in(each)


def readdress(message: Any) -> None:
    """A command that names the real bot would be another bot's in the test."""
    if found := isinstance(message, dict) and re.match(r"/\w+@(\w+)", str(message.get("text"))):
        username = project().simulated_username
        message["text"] = message["text"].replace(f"@{found[1]}", f"@{username}", 1)
        for entity in message.get("entities", []):
            entity["offset" if entity["offset"] else "length"] += len(username) - len(found[1])


def load(text: str) -> Any:
    return json.loads(text, parse_constant=lambda name: Code(f'float("{name}")'))


def is_too_long(line: str) -> bool:
    """A dict's key cannot be cut. ruff lets a line pass that has no space to break at."""
    return len(line) > LINE and len(line.split()) > 1


def assign(name: str, value: Any) -> list[str]:
    lines = item_lines(value, "    ", f"{name} = ", end="")
    lines = [f"{line}  # noqa: E501" if is_too_long(line) else line for line in lines]
    return (
        [*lines[:-1], f"{lines[-1]}  # fmt: skip"] if lines[1:] else statement(f"{name} =", value)
    )


def update_lines(row: Any, raws: list[Any], settings: Settings) -> list[str]:
    who = "Admin" if row.sender_id in settings.admin_ids else "Stranger"
    dialog = load(row.details).get("fsm")
    disguise = Disguise(raws, row.sender_id, CAST[who], row.bot_id)
    for raw in raws:
        readdress(raw.get("message"))
        del raw["update_id"]
    lines = [f"    person = world.{who.lower()}"]
    lines += statement("person.language =", disguise.language)
    if dialog and (dialog["state"] or dialog["data"]):
        place = {name: dialog["key"][name] for name in ("chat_id", "user_id", "thread_id")}
        lines += assign("key", {"bot_id": Code("world.settings.bot_id")} | disguise(place))
        lines += ["    state = FSMContext(world.dp.storage, StorageKey(**key))"]
        lines += call("await state.set_state", [dialog["state"]], {})
        lines += [*assign("data", disguise(dialog["data"])), "    await state.set_data(data)"]
    lines += assign("updates", disguise(raws))
    return [*lines, "    answer = await world.deliver(*updates)"]


def job_lines(job: Any) -> list[str]:
    name = bare(job["name"])
    if not re.fullmatch(r"[\w.]+:\w+", name):
        raise SetupError(f"{name} is not a module-level function, so a test cannot call it.")
    arguments, plan = load(job["arguments"]), "later("
    if key := key_of(job):
        del arguments["state"]
        plan = "if_idle(state, "
    return [
        *call("job = resolve_name", [name], {}),
        *assign("arguments", arguments),
        *["    state = world.bob.fsm()  # give it the state and the data that the job needs"]
        * bool(key),
        *(
            f'    world.telegram.introduce({{"id": {each}, "is_bot": False, "first_name": "Ann"}})'
            for name, each in arguments.items()
            if type(each) is int
            and 0 < each < 2**53
            and re.search("chat|user|admin|_id|^to$", name)
        ),
        f"    await world.services.jobs.{plan}1, job, **arguments)",
        "    answer = await world.clock.advance(seconds=1)",
    ]


def write_test(rows: list[Any], settings: Settings) -> str:
    """Of one record, or of an album's."""
    row, raws = rows[0], [load(each.payload) for each in rows]
    moment = datetime.fromtimestamp(row.at, UTC).isoformat(timespec="seconds")
    lines = [f'    world.clock.move_to(datetime.fromisoformat("{moment}"))']
    lines += job_lines(raws[0]["job"]) if row.kind == "job" else update_lines(row, raws, settings)
    has_bot = any(each.get("id") == row.bot_id and "is_bot" in each for each in dicts_in(raws))
    imports = ["from datetime import datetime"]
    imports += ["from pkgutil import resolve_name"] * (row.kind == "job")
    if any(line.startswith("    state = FSM") for line in lines):
        imports += ["", "from aiogram.fsm.context import FSMContext"]
        imports += ["from aiogram.fsm.storage.base import StorageKey"]
    imports += ["", "from aiogram_keel.testing import BOT"] * has_bot
    head = f"async def test_failed_work_{row.id}(world):"
    return "\n".join(
        [TOP.format(id=row.id, what=WHAT[row.kind]), *imports, "", "", head, *lines, *ENDING, ""]
    )
