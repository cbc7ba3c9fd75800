"""What a visitor does on the page, as a step: one call of a Person's method, in JSON.

The page performs a step, a replay performs it again, and a saved test spells it out.
"""

import base64
from dataclasses import replace
from typing import Any, Literal

from pydantic import Base64Bytes, BaseModel, Field

from playground.conversation import (
    CHANNEL,
    CHANNEL_POST,
    FORUM,
    GROUP,
    Answer,
    NotPossible,
    Person,
    Shown,
    World,
)
from playground.simulator import Json
from playground.simulator._files import File
from playground.simulator._refusals import utf16_length

MAX_TEXT, MAX_CAPTION = 4096, 1024
MAX_UPLOAD = 5_000_000  # bytes, for all the files of one message
TOO_LARGE = f"The files of one message can be {MAX_UPLOAD // 10**6} MB at most."
CONSTANTS = {"GROUP": GROUP, "FORUM": FORUM, "CHANNEL": CHANNEL, "CHANNEL_POST": CHANNEL_POST}


class Upload(BaseModel):
    name: str = Field(min_length=1, max_length=255)
    content: Base64Bytes


class Action(BaseModel):
    who: Literal["alisa", "bob", "stranger", "admin"]
    where: Literal["private", "group", "forum", "channel"]
    language: str = Field(max_length=16)
    kind: Literal[
        "text", "photo", "album", "forward", "files", "reply", "edit", "button", "press", "inline",
        "choose", "vote", "join", "leave", "block", "unblock", "voice", "video", "sticker",
        "contact", "location", "topic", "react", "app", "app_data",
    ]  # fmt: skip
    text: str = ""  # for `button`, its data; for `press`, its label
    message_id: int | None = None  # the message that is replied to, edited or pressed
    files: list[Upload] = Field([], max_length=10)
    topic: str = ""  # in the forum; none is General
    label: str = ""  # for `app_data`, the button that opened the app


class Move(BaseModel):
    days: Literal[-1, 1]


def person_for(world: World, who: str, language: str) -> Person:
    person: Person = getattr(world, who)
    return replace(person, language=language)


def chat_argument(action: Action) -> Json | None:
    """How a step names the action's chat."""
    if action.where == "forum" and action.topic:
        return {"topic": action.topic}
    return None if action.where == "private" else {"name": action.where.upper()}


def chat_named(argument: Json | None, world: World) -> Json | None:
    if argument and "topic" in argument:
        return world.topic(argument["topic"])
    return argument and CONSTANTS[argument["name"]]


def check(action: Action) -> None:
    limit = MAX_CAPTION if action.kind in ("photo", "album", "files") else MAX_TEXT
    if (length := utf16_length(action.text)) > limit:
        raise NotPossible(f"Too long: {length} characters, and Telegram takes {limit}.")
    if action.kind in ("text", "forward", "reply", "edit", "topic") and not action.text.strip():
        raise NotPossible("Telegram does not send an empty message.")
    if sum(len(file.content) for file in action.files) > MAX_UPLOAD:
        raise NotPossible(TOO_LARGE)
    if action.kind == "files" and not (action.files and all(f.content for f in action.files)):
        raise NotPossible("Telegram does not send an empty file.")


def step_for(action: Action, world: World) -> Json:
    check(action)
    chat = chat_argument(action)
    messages = person_for(world, action.who, action.language).sees(chat_named(chat, world)).messages
    ids, text = [message.id for message in messages], action.text
    if action.message_id is not None and action.message_id not in ids:
        raise NotPossible("That message is gone.")
    where: Json = {"chat": chat} if chat else {}
    place = ids.index(action.message_id) - len(ids) if action.message_id else None
    target = {"message": place, **where}
    caption = {"caption": text} if text else {}
    args: list[Any] = [text]
    match action.kind:
        case "text":
            call, options = "send", where
        case "forward":
            call, options = "send", where | {"forward_origin": {"name": "CHANNEL_POST"}}
        case "reply" | "edit" as call:
            options = {"to" if call == "reply" else "which": target} if place else where
        case "button" | "press":
            with_label = [message.id for message in messages if text in message.buttons]
            is_newest = not place or with_label[-1:] == [action.message_id]
            call, options = "press", where if is_newest else {"under": target}
        case "photo" | "album":
            call, args, options = f"send_{action.kind}", [], caption | where
        case "voice" | "video" | "sticker" | "contact" | "location":
            call, args, options = f"send_{action.kind}", [], where
        case "topic":
            call, options = "create_topic", {}
        case "react":
            call, options = "react", {"to": target} if place else where
        case "app_data":
            call, args, options = "send_from_app", [text, action.label], {}
        case "join" | "leave" as call:
            args, options = [], where if action.where != "group" else {}
        case "files":
            call, args, options = sending_of(action.files)
            options |= caption | where
        case "inline":
            call, options = "ask_inline", {}
        case "choose" | "vote" as call:
            options = where
        case _:
            call, args, options = action.kind, [], {}
    who = {"who": action.who, "language": action.language}
    return who | {"call": call, "args": args, "options": options}


def sending_of(files: list[Upload]) -> tuple[str, list[Any], Json]:
    contents = [{"bytes": base64.b64encode(file.content).decode()} for file in files]
    are_pictures = all(File("", "", file.content, {}).picture_type for file in files)
    if files[1:] and not are_pictures:
        raise NotPossible("Only pictures go together, as an album. Send other files one by one.")
    if files[1:]:
        return "send_album", [contents], {}
    if are_pictures:
        return "send_photo", [], {"content": contents[0]}
    return "send_file", [files[0].name, contents[0]], {}


async def perform(step: Json, world: World) -> Answer | Shown | None:
    if step["call"] == "advance":
        await world.clock.advance(**step["options"])
        return None
    person = person_for(world, step["who"], step["language"])

    def value_of(argument: Any) -> Any:
        match argument:
            case {"name": _} | {"topic": _}:
                return chat_named(argument, world)
            case {"bytes": content}:
                return base64.b64decode(content)
            case {"message": place}:
                return person.sees(value_of(argument.get("chat"))).messages[place]
            case list():
                return [value_of(each) for each in argument]
        return argument

    options = {name: value_of(value) for name, value in step["options"].items()}
    answer = world._calls_from_now()
    result = await getattr(person, step["call"])(*value_of(step["args"]), **options)
    return result if isinstance(result, Answer | Shown) else answer()
