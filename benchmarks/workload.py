"""The updates that every bot gets, and the replies that it owes for them."""

import itertools
import random
import time
from collections import defaultdict, deque

from aiogram_keel._playground.simulator import Call, Json, Simulator
from aiogram_keel._playground.simulator._text import find_entities

GROUPS = 500
MIX = ["chatter"] * 5 + ["dice", "mention", "checkin", "button", "private"]
TEXTS = {
    "chatter": "Has anyone seen the new schedule for next week?",
    "dice": "/dice",
    "mention": "Please ask @first_person or @second_person",
    "checkin": "/checkin",
    "private": "Hello there",
}
REPLIES = {"dice": "", "mention": "@first_person, @second_person", "checkin": "Press the button"}
REPLIES |= {"button": "Thank you", "private": "strangers"}


class Workload:
    def __init__(self, telegram: Simulator) -> None:
        self.telegram = telegram
        telegram.on_call = self.hear
        self.random = random.Random(1)
        self.senders = itertools.count(1_000_000)
        self.total = 0
        self.owed: dict[tuple[str, str], deque[tuple[float, str]]] = defaultdict(deque)
        self.delays: list[float] = []
        self.last_reply = 0.0
        self.wrong: list[Call] = []

    def kinds(self, count: int) -> list[str]:
        kinds = MIX * (count // len(MIX))
        self.random.shuffle(kinds)
        return kinds

    def push(self, kind: str) -> None:
        sender = next(self.senders)
        user = {
            "id": sender,
            "is_bot": False,
            "first_name": f"User {sender}",
            "language_code": "en",
        }
        chat: Json = {"id": sender, "type": "private", "first_name": user["first_name"]}
        if kind in ("chatter", "dice", "mention"):
            group = -1001000000000 - self.random.randrange(GROUPS)
            chat = {"id": group, "type": "supergroup", "title": "Group"}
        message: Json = {"message_id": sender, "date": int(time.time()), "chat": chat}
        if kind == "button":
            query = {"id": str(sender), "from": user, "chat_instance": "1", "data": "confirm"}
            self.telegram.push({"callback_query": {**query, "message": message}})
        else:
            message |= {"from": user, "text": TEXTS[kind]}
            if entities := find_entities(TEXTS[kind]):
                message["entities"] = entities
            self.telegram.push({"message": message})
        self.total += 1
        if kind != "chatter":
            method = {"dice": "sendDice", "button": "answerCallbackQuery"}.get(kind, "sendMessage")
            self.owed[method, str(chat["id"])].append((time.monotonic(), REPLIES[kind]))

    def hear(self, call: Call) -> None:
        if not call.method.startswith(("send", "answer")):
            return
        key = (call.method, str(call.params.get("chat_id") or call.params["callback_query_id"]))
        if key not in self.owed or not call.result:
            self.wrong.append(call)
            return
        pushed_at, expected = self.owed[key].popleft()
        if not self.owed[key]:
            del self.owed[key]
        if expected not in call.params.get("text", ""):
            self.wrong.append(call)
        self.last_reply = time.monotonic()
        self.delays.append(self.last_reply - pushed_at)
