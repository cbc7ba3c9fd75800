"""What Telegram remembers: chats, their messages and members, files, and open queries.

The Bot API's methods are functions over this, in _methods/. People change it through `push`.
"""

import itertools
import random
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Literal, cast

from ..._project import project
from ._files import KINDS, Files
from ._queue import UpdateQueue
from ._refusals import Json, bad_request, forbidden

BOT_ID = 42
BOT: dict[str, Any] = {"id": BOT_ID, "is_bot": True}  # `name_the_bot` adds the rest
GROUP: Json = {"id": -1001000000001, "type": "supergroup", "title": "Team"}
CHANNEL: Json = {"id": -1001000000002, "type": "channel", "title": "News"}
CHANNEL["username"] = "news_channel"
FORUM: Json = {"id": -1001000000004, "type": "supergroup", "title": "Forum", "is_forum": True}
FORUM["username"] = "open_forum"
# These have started the bot. Admin owns the three chats, and Stranger has yet to join any.
CAST = {"Alisa": 111, "Bob": 777, "Admin": 900, "Stranger": 5000000001}
WRITTEN = {*KINDS, "text", "dice", "location", "venue", "contact", "poll"}  # and not service ones
MAX_CHATS = 100_000  # of each of chats, users and open queries; the oldest are forgotten
MAX_MESSAGES = 20_000  # in all chats together
ADMIN_RIGHTS = (
    *("can_manage_chat", "can_delete_messages", "can_manage_video_chats", "can_restrict_members"),
    *("can_promote_members", "can_change_info", "can_invite_users", "can_post_stories"),
    *("can_edit_stories", "can_delete_stories", "can_pin_messages", "can_send_welcome_messages"),
    *("can_manage_topics", "can_manage_tags", "can_post_messages", "can_edit_messages"),
)
PERMISSIONS = (
    *("can_send_messages", "can_send_audios", "can_send_documents", "can_send_photos"),
    *("can_send_videos", "can_send_video_notes", "can_send_voice_notes", "can_send_polls"),
    *("can_send_other_messages", "can_add_web_page_previews", "can_react_to_messages"),
    *("can_edit_tag", "can_change_info", "can_invite_users", "can_pin_messages"),
    "can_manage_topics",
)

calls_cause: ContextVar[int | None] = ContextVar("cause", default=None)


class Recent(OrderedDict[Any, Any]):
    """A dict, or with `add` a set, that forgets its oldest keys."""

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, value)
        if len(self) > MAX_CHATS:
            self.popitem(last=False)

    def add(self, key: Any) -> None:
        self[key] = None

    def discard(self, key: Any) -> None:
        self.pop(key, None)

    remove = discard


def administrator(user: Json, **rights: bool) -> Json:
    """With every right, except those that are given as False."""
    fixed = {"status": "administrator", "user": user, "can_be_edited": False, "is_anonymous": False}
    return fixed | dict.fromkeys(ADMIN_RIGHTS, True) | rights


def is_from_bot(message: Json) -> bool:
    """A channel's post names no author, but those of our people are signed."""
    if "sender_business_bot" in message:
        return bool(message["sender_business_bot"]["id"] == BOT_ID)
    is_post = message.get("chat", {}).get("type") == "channel" and "author_signature" not in message
    return bool(message.get("from", {"id": is_post and BOT_ID}).get("id") == BOT_ID)


def without_reply(message: Json) -> Json:
    """As it appears inside another object, where it does not say what it replies to."""
    return {name: value for name, value in message.items() if name != "reply_to_message"}


def private_chat(user: Json) -> Json:
    names: Json = {
        name: user[name] for name in ("first_name", "last_name", "username") if name in user
    }
    return {"id": user["id"], "type": "private", **names}


def is_public(chat: Json) -> bool:
    return "username" in chat and chat["type"] != "private"


def is_present(member: Json) -> bool:
    return member["status"] not in ("left", "kicked") and member.get("is_member", True)


@dataclass(slots=True)
class Room:
    """What is in one chat."""

    messages: dict[int, Json] = field(default_factory=dict)
    members: dict[int, Json] = field(default_factory=dict)
    pinned: list[int] = field(default_factory=list)
    keyboard: Json | None = None  # the one under the input field
    topics: dict[int, Json] = field(default_factory=dict)  # the message that opened each
    drafts: dict[int, Json] = field(default_factory=dict)  # by topic, and under 0 outside any
    banned_chats: set[int] = field(default_factory=set)
    join_requests: dict[int, bool] = field(default_factory=dict)  # by user: is it still open?
    invite_link: str | None = None
    owner_id: int | None = None  # once they have left
    blocked: bool = False
    changes: int = 0

    @property
    def draft(self) -> Json | None:
        return next(reversed(self.drafts.values()), None)


class Telegram:
    queue: UpdateQueue
    token: str

    def __init__(self) -> None:
        self.files = Files()
        self.message_ids = itertools.count(1)
        self.privacy_mode = False  # if it is on, the bot starts as an ordinary member of groups
        self.rolls: list[int] = []  # the next values of dice; after them, random ones
        self.random = random.Random()
        self.menus: dict[tuple[str, str], list[Json]] = {}  # commands, by scope and language
        self.menu_buttons: dict[int | None, Json] = {}  # by chat, and under None for all
        self.upgraded: dict[int, int] = {}
        self.deleted = Recent()
        self.open_queries = Recent()  # and when each was asked
        self.answered = Recent()  # presses
        self.notes = Recent()  # what Telegram knows of a message and does not tell the bot
        self.now: Callable[[], float] = time.time
        self.on_change: Callable[[int], None] = lambda _chat_id: None
        self.pushed: deque[tuple[float, Json]] = deque(maxlen=200)  # for a failed test's report
        self.caused: deque[Json] = deque(maxlen=200)  # updates that follow from a call or an act
        self.causes = Recent()  # the update behind each query's id, and behind each of those
        self.forget_chats()

    def forget_chats(self) -> None:
        """Ids go on from where they were."""
        self.chats, self.rooms, self.topics = Recent(), Recent(), Recent()
        self.users = Recent({BOT_ID: BOT})
        self.businesses = Recent()  # the owner of each connection, if a test's person is one
        self.invoice_links = Recent()  # and the invoice behind each
        self.offers = Recent()  # each user's last inline query, and its results
        self.star_transactions: deque[Json] = deque(maxlen=MAX_CHATS)  # oldest first
        self.charges = Recent()  # each payment's message by its charge id, or None once refunded
        self.kept: deque[tuple[Room, int]] = deque()
        self.chats.update({GROUP["id"]: GROUP, CHANNEL["id"]: CHANNEL, FORUM["id"]: FORUM})
        for name, user_id in CAST.items():
            self.introduce({"id": user_id, "is_bot": False, "first_name": name})

    def introduce(self, user: Json) -> None:
        self.users[user["id"]], name = user, user["first_name"]
        self.chats[user["id"]] = private_chat(user)
        member = {"status": "creator", "is_anonymous": False} if name == "Admin" else {}
        for chat in [] if name == "Stranger" else [GROUP, FORUM, *[CHANNEL] * bool(member)]:
            self.room(chat["id"]).members.setdefault(user["id"], member or {"status": "member"})

    def room(self, chat_id: int, connection: str | None = None) -> Room:
        """A business account's chat is not the bot's own with that id."""
        if connection:
            return cast(Room, self.rooms.setdefault((chat_id, connection), Room()))
        if chat_id not in self.rooms:
            self.rooms[chat_id] = Room()
        room: Room = self.rooms[chat_id]
        return room

    def touch(self, chat_id: int) -> None:
        self.room(chat_id).changes += 1
        self.on_change(chat_id)

    def keep(self, message: Json) -> Json:
        """Add a message to its chat, or replace the one with its id. Give it a new dict: a
        call's recorded result is the old one.
        """
        room = self.room(message["chat"]["id"], message.get("business_connection_id"))
        message_id = message["message_id"]
        if message_id not in room.messages:
            self.kept.append((room, message_id))
            if len(self.kept) > MAX_MESSAGES:
                oldest_room, oldest = self.kept.popleft()
                oldest_room.messages.pop(oldest, None)
        room.messages[message_id] = message
        self.touch(message["chat"]["id"])
        return message

    def note(self, message: Json) -> Json:
        key = (message["chat"]["id"], message["message_id"])
        if key not in self.notes:
            self.notes[key] = {}
        notes: Json = self.notes[key]
        return notes

    def noted(self, message: Json) -> Json:
        return self.notes.get((message["chat"]["id"], message["message_id"])) or {}

    def push(self, update: Json) -> Json | None:
        """Queue an update, and remember the chat, message and query that it names."""
        for kind, event in update.items():
            with suppress(KeyError, TypeError, AttributeError):  # a test may push nonsense
                self.learn_event(kind, event)
        if self._is_elsewhere(update) or (self.privacy_mode and self._is_hidden(update)):
            return None
        if queued := self.queue.push(update):
            self.pushed.append((time.monotonic(), queued))
            for query in (each for kind, each in update.items() if kind.endswith("_query")):
                with suppress(KeyError, TypeError):
                    self.causes[query["id"]] = queued["update_id"]
        return queued

    def _is_elsewhere(self, update: Json) -> bool:
        """A bot that is out of a group or a channel hears nothing that is written there."""
        for message in () if "guest_message" in update else update.values():
            match message:
                case {"chat": {"id": int(chat_id)}} if chat_id < 0 and WRITTEN & message.keys():
                    return not is_present(self.member(chat_id, BOT_ID))
        return False

    def _is_hidden(self, update: Json) -> bool:
        """In privacy mode, a bot that is no admin hears only what is meant for it [the FAQ]."""
        message = update.get("message") or update.get("edited_message") or {}
        chat, words = message.get("chat", {}), message.get("text", "").lower().split()
        if "group" not in chat.get("type", "") or WRITTEN.isdisjoint(message):
            return False
        if self.bot_is_admin(chat["id"]) or "via_bot" in message:
            return False
        if words and words[0].startswith("/"):  # a bare one goes to the last bot that wrote there
            has_written = any(map(is_from_bot, self.room(chat["id"]).messages.values()))
            to = words[0].partition("@")[2]
            if to == BOT["username"].lower() or (not to and has_written):
                return False
        return not is_from_bot(message.get("reply_to_message", {}))

    def topic_fields(self, chat_id: int, thread_id: int) -> Json:
        """What replies to nothing gets the topic's first message as the one that it replies to.

        [Client.cpp: get_implicit_reply_to_message_id]
        """
        opening = self.room(chat_id).topics.get(thread_id)
        fields = {"message_thread_id": thread_id, "is_topic_message": True}
        return fields | ({"reply_to_message": opening} if opening else {})

    def cause(self, update: Json) -> None:
        """Push an update that follows from a call. A test's step then waits for it too."""
        if queued := self.push(update):
            self.caused.append(queued)
            self.causes[queued["update_id"]] = calls_cause.get()

    def learn_event(self, kind: str, event: Json) -> None:
        user: Json = event.get("from") or {}
        if user:
            self.users[user["id"]] = user
        if kind.endswith("_query"):
            self.open_queries[event["id"]] = self.now()
            self.answered.discard(event["id"])
        under = event.get("message") or {}
        if kind == "guest_message":  # the bot is not in that chat
            self.open_queries[event["guest_query_id"]] = self.now()
            return
        if "business_connection_id" in (message := under or event):
            self.keep(message)
            self.files.learn(message)
            return
        chat: Json = event.get("chat") or under.get("chat") or {}
        if chat:
            self.chats[chat["id"]] = chat
        if under.get("date") and under["message_id"] not in self.room(chat["id"]).messages:
            # A press that a test made up: the bot can still edit the message under it.
            self.keep({"from": BOT, "text": "…"} | under | {"date": int(self.now())})
        if kind.endswith(("message", "post")):
            self.keep(event)
            self.files.learn(event)
            if "forum_topic_created" in event:
                self.room(chat["id"]).topics[event["message_id"]] = event
            if event.get("is_topic_message"):
                self.topics.add((chat["id"], event.get("message_thread_id")))
            if (
                user.get("id", BOT_ID) != BOT_ID
                and chat["type"] != "private"
                and not {"left_chat_member", "sender_chat"} & {*event}
            ):
                self.room(chat["id"]).members.setdefault(user["id"], {"status": "member"})
        elif kind.endswith("chat_member"):
            member = event["new_chat_member"]
            if member["status"] != "restricted" or member.keys() >= set(PERMISSIONS):
                self.set_member(chat["id"], member)
            if chat["type"] == "private":
                self.room(chat["id"]).blocked = member["status"] == "kicked"
        elif kind == "chat_join_request":  # the bot may write to whoever asks to join
            self.chats.setdefault(user["id"], private_chat(user))
            self.room(chat["id"]).join_requests[user["id"]] = True

    def member(self, chat_id: int, user_id: int) -> Json:
        """Unless a test says otherwise, the bot is an admin of every group, with every right."""
        member = self.room(chat_id).members.get(user_id)
        if member and 0 < member.get("until_date", 0) <= self.now():
            member = {"status": "member" if is_present(member) else "left"}
        if not member and user_id == BOT_ID and chat_id < 0:
            is_private = self.privacy_mode and self.chats.get(chat_id, {}).get("type") != "channel"
            return {"status": "member", "user": BOT} if is_private else administrator(BOT)
        if user_id not in self.users:
            raise bad_request("member not found")
        usual = "member" if chat_id > 0 and user_id in (chat_id, BOT_ID) else "left"
        return {"user": self.users[user_id], **(member or {"status": usual})}

    def set_member(self, chat_id: int, member: Json) -> None:
        self.users.setdefault(member["user"]["id"], member["user"])
        self.room(chat_id).members[member["user"]["id"]] = member
        self.touch(chat_id)

    def bot_is_admin(self, chat_id: int) -> bool:
        return bool(self.member(chat_id, BOT_ID)["status"] == "administrator")

    def bot_may(self, chat_id: int, right: str) -> bool:
        member = self.member(chat_id, BOT_ID)
        return member["status"] == "administrator" and bool(member.get(right))

    def find_chat(self, chat_id: Any, writing: bool = True) -> Json:
        """A person cannot be named by @username. [Client.cpp: check_chat]"""
        if chat_id in (None, ""):
            raise bad_request("chat_id is empty")
        if isinstance(chat_id, str):
            public = (chat for chat in self.chats.values() if is_public(chat))
            name = chat_id.lower()
            chat_id = next((c["id"] for c in public if f"@{c['username'].lower()}" == name), None)
        if chat_id not in self.chats and chat_id not in self.upgraded:
            if chat_id in self.users and writing:
                raise forbidden("bot can't initiate conversation with a user")
            raise bad_request("chat not found")
        chat: Json = self.chats.get(chat_id) or {"id": chat_id, "type": "group", "title": "Group"}
        self.check_access(chat, "write" if writing else "read")
        if writing and self.room(chat_id).blocked:
            raise forbidden("bot was blocked by the user")
        return chat

    def check_access(self, chat: Json, to: Literal["read", "read members", "write"]) -> None:
        """A bot that has left can still look at some chats. [Client.cpp: check_chat_access]"""
        if chat["type"] == "private" or (chat["type"], to) == ("group", "read"):
            return
        if new_id := self.upgraded.get(chat["id"]):
            reason = "group chat was upgraded to a supergroup chat"
            raise bad_request(reason, migrate_to_chat_id=new_id)
        me = self.member(chat["id"], BOT_ID)
        if me["status"] == "kicked":
            raise forbidden(f"bot was kicked from the {chat['type']} chat")
        if not is_present(me) and (to == "write" or not is_public(chat)):
            raise forbidden(f"bot is not a member of the {chat['type']} chat")

    def chat_of(self, params: Json) -> Json:
        if connection := params.get("business_connection_id"):
            for message in self.room(params["chat_id"], connection).messages.values():
                return cast(Json, message["chat"])
            raise bad_request("BUSINESS_PEER_INVALID")
        self.thread_of(chat := self.find_chat(params.get("chat_id")), params)
        return chat

    def thread_of(self, chat: Json, params: Json) -> int | None:
        """A group that is no forum ignores the topic. [Client.cpp: check_message_topic]"""
        topic: int | None = params.get("message_thread_id")
        if not topic or (chat["id"], topic) in self.topics:
            return topic
        if chat.get("is_forum") or chat["type"] == "private":
            raise bad_request("message thread not found")
        return None

    def menu_button(self, chat_id: int | None) -> Json:
        return self.menu_buttons.get(chat_id) or self.menu_buttons.get(None) or {"type": "commands"}

    def lookup(self, chat_id: int, message_id: Any) -> Json | None:
        return None if message_id in self.deleted else self.room(chat_id).messages.get(message_id)

    def readable(self, chat: Json, message_id: Any) -> Json | None:
        """A public chat's messages are for its members. [Client.cpp: have_message_access]"""
        is_outside = is_public(chat) and not is_present(self.member(chat["id"], BOT_ID))
        return None if is_outside else self.lookup(chat["id"], message_id)

    def find_message(self, params: Json, purpose: str, chat_field: str = "chat_id") -> Json:
        if connection := params.get("business_connection_id"):
            message = self.room(params[chat_field], connection).messages.get(params["message_id"])
        else:
            chat = self.find_chat(params.get(chat_field), writing=False)
            message = self.readable(chat, params.get("message_id"))
        if not message:
            raise bad_request(f"message to {purpose} not found")
        return message


def name_the_bot() -> None:
    BOT.update(first_name=project().simulated_name, username=project().simulated_username)


name_the_bot()
