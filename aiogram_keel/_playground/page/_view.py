"""A chat, as the JSON that the page draws."""

import base64
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from itertools import chain
from typing import Any

from ..conversation import CHANNEL, FORUM, GROUP, Answer, Person, Shown, World
from ..simulator import Call, Json
from ..simulator._files import KINDS
from ..simulator._model import is_present

PEOPLE = ("alisa", "bob", "stranger", "admin")
RESULT = ("id", "title", "description")
MAX_SHOWN = 200  # messages


def day_label(moment: datetime) -> str:
    return f"{moment:%a} {moment.day} {moment:%b}"


def chat_ids(world: World) -> dict[str, int]:
    private = {who: getattr(world, who).id for who in PEOPLE}
    return private | {"group": GROUP["id"], "forum": FORUM["id"], "channel": CHANNEL["id"]}


def standing_of(world: World, person: Person, chat_id: int) -> Json:
    member = world.telegram.member(chat_id if chat_id < 0 else GROUP["id"], person.id)
    return {"inGroup": is_present(member), "blocked": person.sees().room.blocked}


def describe_chat(world: World, person: Person, chat_id: int, topic_id: int) -> Json:
    chat = person.sees({"id": chat_id})
    room = chat.room
    shown = [each for each in chat.messages if not room.topics or each.thread_id == topic_id]
    messages = [describe_message(world, person, each) for each in shown[-MAX_SHOWN:]]
    for message, each in zip(messages, shown[-MAX_SHOWN:], strict=True):
        message |= {"pinned": each.id in room.pinned, "isOwn": person._is_own(each)}
        message["canEdit"] = message["isOwn"] and each._is_editable
    menu = world.telegram.menu_button(chat_id) if chat_id > 0 else {}
    names = {key: each["forum_topic_created"]["name"] for key, each in room.topics.items()}
    return {
        "messages": messages,
        "earlier": len(shown) - len(messages),
        "keyboard": (room.keyboard or {}).get("keyboard"),
        "topics": [{"id": key, "name": name} for key, name in names.items()],
        "draft": room.drafts.get(topic_id),
        "menuButton": menu.get("text"),
    }


def describe_message(world: World, person: Person, shown: Shown) -> Json:
    message, notes = shown.json, world.telegram.noted(shown.json)
    author, origin = message.get("from", {}), message.get("forward_origin", {})
    source = origin.get("sender_user") or origin.get("chat") or origin.get("sender_chat") or {}
    by = {who: [r["emoji"] for r in each] for who, each in notes.get("reactions_by", {}).items()}
    reactions = Counter(chain(notes.get("reactions", []), *by.values()))
    described = {
        "id": shown.id,
        "kind": shown.kind,
        "authorId": author.get("id"),
        "author": author_of(message),
        "fromBot": shown.from_bot,
        "day": day_label(datetime.fromtimestamp(message["date"], world.clock.timezone)),
        "text": message.get("text") or message.get("caption"),
        "entities": message.get("entities") or message.get("caption_entities") or [],
        "buttons": message.get("reply_markup", {}).get("inline_keyboard"),
        "album": message.get("media_group_id"),
        "edited": "edit_date" in message,
        "viaBot": "via_bot" in message,
        "forwardedFrom": source.get("title") or source.get("first_name"),
        "replyTo": describe_quote(world, message),
        "reactions": [
            {"emoji": emoji, "count": count, "isOwn": emoji in by.get(person.id, ())}
            for emoji, count in reactions.items()
        ],
        "notModelled": notes.get("not_modelled"),
        "service": service_text(message) if shown.kind == "service" else None,
    }
    if poll := message.get("poll"):
        keys = [
            {
                "text": "{text} · {voter_count}".format(**o),
                "vote": o["text"],
                "id": o["persistent_id"],
            }
            for o in poll["options"]
        ]
        described |= {"text": f"📊 {poll['question']}", "buttons": [[key] for key in keys]}
    if shown.kind in KINDS:
        content = message[shown.kind]
        file_id = (content[-1] if isinstance(content, list) else content)["file_id"]
        file = world.telegram.files.by_id.get(file_id)
        name = file.name if file else shown.kind
        described["file"] = {
            "id": file_id,
            "name": name,
            "duration": None if isinstance(content, list) else content.get("duration"),
            "isPicture": bool(file and file.picture_type),
        }
    elif shown.kind not in ("text", "service"):
        described[shown.kind] = message[shown.kind]
    return described


def author_of(message: Json) -> str | None:
    name = message.get("sender_chat", {}).get("title") or message.get("from", {}).get("first_name")
    return name and str(name)


def describe_quote(world: World, message: Json) -> Json | None:
    """The message that it replies to, as that is now."""
    if not (old := message.get("reply_to_message")) or "forum_topic_created" in old:
        return None
    if not (now := world.telegram.lookup(message["chat"]["id"], old["message_id"])):
        return {"text": "Deleted message"}
    return {"author": author_of(now), "text": Shown(now).text[:80] or f"({Shown(now).kind})"}


def service_text(message: Json) -> str | None:
    name = message.get("from", {}).get("first_name")
    if payment := message.get("successful_payment") or message.get("refunded_payment"):
        verb = "paid" if "successful_payment" in message else "got back"
        return f"{name} {verb} {payment['total_amount']} {payment['currency']}"
    if topic := message.get("forum_topic_created"):
        return f"{name} created the topic “{topic['name']}”"
    if sent := message.get("web_app_data"):
        return f"{name} sent data from the app “{sent['button_text']}”"
    if "pinned_message" in message:
        return f"{name or 'The channel'} pinned a message"
    if "new_chat_members" in message:
        return f"{name} joined the group"
    return f"{name} left the group" if "left_chat_member" in message else None


def sent_in(deliveries: list[Any]) -> list[Json]:
    """The messages that a person has sent in an act."""
    updates = (update for each, _ids in deliveries for update in each)
    return [each[kind] for each in updates for kind in each.keys() & {"message", "channel_post"}]


def messages_in(deliveries: list[Any], chat_id: int) -> list[int]:
    return [each["message_id"] for each in sent_in(deliveries) if each["chat"]["id"] == chat_id]


def failure_in(report: Json) -> Json | None:
    return report["trace"]["failure"] if report["trace"] else None


def describe_outcome(
    world: World, answer: Answer, ids: Sequence[int], deliveries: list[Any]
) -> Json:
    """How a turn ended. Of several updates, the one that says most is shown first."""
    reports = {each: report for each in ids if (report := world.report(each))}
    telling = sorted(
        reports,
        key=lambda i: (not failure_in(reports[i]), "took it" not in reports[i]["verdict"]),
    )
    outcome: Json = {"verdict": "Telegram sends the bot no update for this.", "trace": None}
    kinds = dict.fromkeys(kind for updates, _ in deliveries for each in updates for kind in each)
    if unasked := " or ".join(kind for kind in kinds if not world.telegram.queue.wants({kind: {}})):
        outcome["verdict"] = f"The bot has no handler for {unasked}, and so did not ask for it."
    if any(each not in world.outcomes for each in ids):
        outcome["verdict"] = "The bot has not finished with it after a minute."
    elif telling:
        outcome = reports[telling[0]] | {"shown": telling[0]}
    offered = answer.values("answerInlineQuery", "results")
    return outcome | {
        "updates": list(ids),
        "end": next(world.telegram.message_ids),
        "replies": [describe(call) for call in answer.calls],
        "silent": not answer,
        "isOffered": bool(offered),
        "failed": bool(failure_in(outcome)),
        "alert": answer.alert,
        "notice": answer.notice,
        "results": [
            {"title": each["id"]} | {name: each[name] for name in each.keys() & RESULT}
            for results in offered
            for each in results or []
        ],
    }


def describe(call: Call) -> Json:
    """One of a turn's replies."""
    reply = {"method": call.method, **call.params}
    if isinstance(call.result, dict):
        reply |= {key: call.result[key] for key in ("text", "dice") if key in call.result}
    if "file" in reply:
        name, content = reply["file"]
        small = content if len(content) < 1_000_000 else b""  # the chat has a link to all of it
        reply["file"] = {"name": name, "base64": base64.b64encode(small).decode()}
    return reply
