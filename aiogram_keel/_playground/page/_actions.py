"""What a visitor does on the page, as a step: one call of a Person's method, in JSON.

The page performs a step, a replay performs it again, and a saved test spells it out.
"""

import base64
from dataclasses import replace
from typing import Any, Literal

from pydantic import Base64Bytes, BaseModel, Field

from ..conversation import (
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
from ..conversation._someone import check_typed
from ..simulator import Json
from ..simulator._files import File
from ..simulator._limits import LIMITS
from ..simulator._model import is_present

MAX_UPLOAD = 5_000_000  # bytes, for all the files of one message
TOO_LARGE = f"The files of one message can be {MAX_UPLOAD // 10**6} MB at most."
CONSTANTS = {"GROUP": GROUP, "FORUM": FORUM, "CHANNEL": CHANNEL, "CHANNEL_POST": CHANNEL_POST}


# One who is not in a chat can only look, ask inline, and join.
FROM_OUTSIDE = ("join", "leave", "inline", "block", "unblock", "pay_link", "press", "button")
# The limit for what is typed in each kind of act.
TYPED = dict.fromkeys(["text", "forward", "reply", "edit"], "text")
TYPED |= dict.fromkeys(["photo", "album", "files"], "caption")
TYPED |= {"topic": "topic name", "inline": "inline query"}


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
        "contact", "location", "topic", "react", "app", "app_data", "pay_link", "stop",
    ]  # fmt: skip
    text: str = ""  # for `button`, its data; for `press`, its label
    message_id: int | None = None  # the message that is replied to, edited or pressed
    files: list[Upload] = []
    data: str | None = None  # tells buttons, options and results with the same text apart
    topic_id: int = 0  # none is General
    topic: str = ""  # the newest with this name, if there is no `topic_id`
    label: str = ""  # for `app_data`, the button that opened the app


class Move(BaseModel):
    days: Literal[-1, 1]


def person_for(world: World, who: str, language: str) -> Person:
    person: Person = getattr(world, who)
    return replace(person, language=language)


def chat_argument(action: Action, world: World) -> Json | None:
    """How a step names the action's chat. A new bot's topics will have other ids."""
    is_private = action.where == "private"
    chat = getattr(world, action.who).chat if is_private else CONSTANTS[action.where.upper()]
    topics = world.telegram.room(chat["id"]).topics
    names = {key: each["forum_topic_created"]["name"] for key, each in topics.items()}
    if action.topic_id and action.topic_id not in names:
        raise NotPossible("That topic is gone.")
    if name := names.get(action.topic_id) or (action.where == "forum" and action.topic):
        same = [key for key in names if names[key] == name]
        nth = same.index(action.topic_id) if action.topic_id in same[:-1] else -1
        return {"topic": name, "nth": nth, "is_private": is_private}
    return None if is_private else {"name": action.where.upper()}


def chat_named(argument: Json | None, world: World, person: Person) -> Json | None:
    if argument and "topic" in argument:
        chat = person.chat if argument["is_private"] else FORUM
        return world.topic(argument["topic"], chat, argument["nth"])
    return argument and CONSTANTS[argument["name"]]


def data_of(key: Json) -> Any:
    return key.get("callback_data") or key.get("web_app", {}).get("url")


def request_of(key: Json) -> str:
    """What a key below the input field sends."""
    return next((each for each in ("contact", "location") if key.get(f"request_{each}")), "text")


def nth_of(action: Action, choices: list[tuple[str, Any]]) -> Json:
    """Which of those with the action's text it is. Each choice is a text and its data."""
    same = [data for text, data in choices if text == action.text]
    if not same or action.data not in (None, *same):
        raise NotPossible("That choice is gone.")
    nth = same.index(action.data) if action.data in same else 0
    return {"nth": nth} if nth else {}


def check(action: Action, shown: Shown | None) -> None:
    is_a_caption = action.kind == "edit" and shown and shown.kind != "text"
    what = "caption" if is_a_caption else TYPED.get(action.kind, "text")
    check_typed(what, action.text)
    if action.kind in TYPED and what in ("text", "topic name") and not action.text:
        raise NotPossible("Telegram does not send an empty message.")
    if action.kind == "edit" and shown and shown.text == action.text:
        raise NotPossible("Nothing has changed, so Telegram sends no edit.")
    if len(action.files) > (limit := LIMITS["album"].most):
        raise NotPossible(f"An album has {limit} pictures at most.")
    if sum(len(file.content) for file in action.files) > MAX_UPLOAD:
        raise NotPossible(TOO_LARGE)
    if action.kind == "files" and not (action.files and all(f.content for f in action.files)):
        raise NotPossible("Telegram does not send an empty file.")


def step_for(action: Action, world: World) -> Json:
    person, chat = person_for(world, action.who, action.language), chat_argument(action, world)
    place = chat_named(chat, world, person) or person.chat
    is_outside = place["id"] < 0 and not is_present(world.telegram.member(place["id"], person.id))
    is_below_input = action.kind == "press" and action.message_id is None
    if is_outside and (action.kind not in FROM_OUTSIDE or is_below_input):
        raise NotPossible(f"{person.name} is not in {place['title']}, and must join it first.")
    if action.kind in TYPED and action.kind != "inline":
        action.text = action.text.strip()  # as Telegram's apps do
    messages, text = person.sees(place).messages, action.text
    shown = next((each for each in messages if each.id == action.message_id), None)
    if action.message_id is not None and not shown:
        raise NotPossible("That message is gone.")
    check(action, shown)
    where: Json = {"chat": chat} if chat else {}
    target = shown and {"message": messages.index(shown) - len(messages), **where}
    caption = {"caption": text} if text else {}
    reply = {"to": target} if shown else {}
    args: list[Any] = [text]
    match action.kind:
        case "text":
            call, options = "send", where
        case "forward":
            call, options = "send", where | {"forward_origin": {"name": "CHANNEL_POST"}}
        case "reply" | "edit" as call:
            options = {"to" if call == "reply" else "which": target} if shown else where
        case "button":
            call, options = "press", {"under": target} if shown else where
        case "press":
            newest = [each for each in messages if text in each.buttons][-1:]
            call, options = "click", where if newest == [shown] or not shown else {"under": target}
            if shown:
                options = options | nth_of(action, [(k["text"], data_of(k)) for k in shown.keys])
            elif text in person.sees(place).keyboard:
                keys = [(key["text"], request_of(key)) for key in person.sees(place).keys]
                options = options | nth_of(action, keys) | ({"below_input": True} if newest else {})
        case "vote":
            call, options = "vote", {"under": target} if shown else where
            if poll := shown and shown.json.get("poll"):
                options |= nth_of(
                    action, [(o["text"], o["persistent_id"]) for o in poll["options"]]
                )
        case "choose":
            results = world.telegram.offers.get(person.id, ("", []))[1]
            offered = [(each.get("title", each["id"]), each["id"]) for each in results]
            call, options = "choose", where | nth_of(action, offered)
        case "photo" | "album":
            call, args, options = f"send_{action.kind}", [], caption | where | reply
        case "voice" | "sticker" | "location":
            call, args, options = f"send_{action.kind}", [], where | reply
        case "video" | "contact":
            call, args, options = f"send_{action.kind}", [], where
        case "topic":
            call, options = "create_topic", {"chat": {"own_chat": True}} if place["id"] > 0 else {}
        case "react":
            own = shown and world.telegram.noted(shown.json).get("reactions_by", {}).get(person.id)
            args = [""] if own and own[0]["emoji"] == text else args  # which takes it back
            call, options = "react", {"to": target} if shown else where
        case "app_data":
            call, args, options = "send_from_app", [text, action.label], {}
        case "join" | "leave" as call:
            args = []
            options = {} if action.where == "group" else {"chat": {"name": action.where.upper()}}
        case "files":
            call, args, options = sending_of(action.files)
            options |= caption | where | reply
        case "inline":
            call, options = "ask_inline", {}
        case "pay_link":
            if text not in (links := list(world.telegram.invoice_links)):
                raise NotPossible("The bot has made no such invoice link.")
            call, args, options = "pay", [{"link": links.index(text) - len(links)}], {}
        case "stop":
            call, args, options = "stop_draft", [], where
        case _:
            call, args, options = action.kind, [], {}
    who = {"who": action.who, "language": action.language, "place": chat}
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


async def perform(step: Json, world: World) -> Answer:
    if step["call"] == "advance":
        return await world.clock.advance(**step["options"])
    if step["call"] == "late_answer":
        return await world.late_answer(*step["args"], **step["options"])
    person = person_for(world, step["who"], step["language"])

    def value_of(argument: Any) -> Any:
        match argument:
            case {"name": _} | {"topic": _}:
                return chat_named(argument, world, person)
            case {"own_chat": _}:
                return person.chat
            case {"link": place}:
                return list(world.telegram.invoice_links)[place]
            case {"bytes": content}:
                return base64.b64decode(content)
            case {"message": place}:
                return person.sees(value_of(argument.get("chat"))).messages[place]
            case list():
                return [value_of(each) for each in argument]
        return argument

    options = {name: value_of(value) for name, value in step["options"].items()}
    result = await getattr(person, step["call"])(*value_of(step["args"]), **options)
    answer = result.answer if step["call"] == "create_topic" else result
    return answer if isinstance(answer, Answer) else Answer([])
