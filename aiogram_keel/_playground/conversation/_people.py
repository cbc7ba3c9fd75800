"""A simulated person. Their buttons and Mini Apps are here, and their other acts in the bases."""

import math
from functools import partial
from typing import Any

from ..simulator import Json
from ._answers import Answer, Shown
from ._apps import MiniApp, sign_launch_data
from ._membership import Member
from ._paying import Buyer
from ._someone import NotPossible, key_of
from ._writing import Writer


class Person(Writer, Member, Buyer):
    """Each act waits until the bot has finished with it. With no `chat`, it is in private."""

    async def press(
        self, button: Json | str, chat: Json | None = None, under: Shown | None = None
    ) -> Answer:
        """By its label, on either kind of keyboard. Any other text is taken as callback data."""
        if not isinstance(button, str):
            return await self.world.deliver(self.button(button["callback_data"], chat, under))
        under = under or self._find(chat, lambda message: button in message.buttons)
        key = key_of(under.keys if under else self.sees(chat).keys, "text", button)
        if key:
            return await self.click(button, chat, under)
        return await self.world.deliver(self.button(button, chat, under))

    async def click(
        self,
        label: str,
        chat: Json | None = None,
        under: Shown | None = None,
        nth: int = 0,
        below_input: bool = False,
    ) -> Answer:
        """A button that is shown. `nth` counts from 0 among a keyboard's buttons with that label.

        A message's button comes first, unless `below_input` asks for the other keyboard's.
        """
        if not below_input:
            under = under or self._find(chat, lambda message: label in message.buttons)
        if not (key := key_of(under.keys if under else self.sees(chat).keys, "text", label, nth)):
            raise NotPossible(f"{self.name} sees no button {label!r}")
        if not under:
            return await self._press_below_input(key, chat)
        if key.get("pay"):
            return await self.pay(under)
        if "callback_data" not in key:
            raise NotPossible(f"The button {label!r} sends nothing to the bot: {key}")
        return await self.world.deliver(self.button(key["callback_data"], chat, under))

    async def _press_below_input(self, key: Json, chat: Json | None) -> Answer:
        room = self.sees(chat).room
        if room.keyboard and room.keyboard.get("one_time_keyboard"):
            room.keyboard = None
        if key.get("request_contact"):
            return await self.send_contact(chat=chat)
        if key.get("request_location"):
            return await self.send_location(chat=chat)
        if key.get("web_app"):
            raise NotPossible(f"The button {key['text']!r} opens a Mini App: use open_app")
        return await self.send(key["text"], chat)

    async def vote(
        self, option: str, chat: Json | None = None, under: Shown | None = None, nth: int = 0
    ) -> Answer:
        """In the chat's last poll, unless `under` is another. A new vote replaces their last."""
        telegram = self.world.telegram
        under = under or self._need(chat, lambda message: message.kind == "poll", "no poll")
        poll, votes = under.json["poll"], telegram.note(under.json).setdefault("votes", {})
        if not (chosen := key_of(poll["options"], "text", option, nth)):
            raise NotPossible(f"The poll has no option {option!r}")
        if poll["is_closed"] or poll.get("close_date", math.inf) <= telegram.now():
            raise NotPossible("The poll is closed")
        if self.id in votes and not poll.get("allows_revoting", poll.get("type") != "quiz"):
            raise NotPossible(f"{self.name} has voted, and cannot vote again in this poll")
        place = next(n for n, each in enumerate(poll["options"]) if each is chosen)
        earlier = votes.get(self.id, set()) if poll.get("allows_multiple_answers") else set()
        votes[self.id] = earlier | {place}
        for number, each in enumerate(poll["options"]):
            each["voter_count"] = sum(number in places for places in votes.values())
        poll["total_voter_count"] = len(votes)
        telegram.touch(under.json["chat"]["id"])
        vote = {"poll_id": poll["id"], "user": self.user, "option_ids": sorted(votes[self.id])}
        ids = [poll["options"][each]["persistent_id"] for each in vote["option_ids"]]
        named = [{"poll_answer": vote | {"option_persistent_ids": ids}}]
        return await self.world.deliver({"poll": poll}, *named * (not poll["is_anonymous"]))

    def launch_data(self, **more: Any) -> str:
        """What `Telegram.WebApp.initData` holds for them now."""
        telegram = self.world.telegram
        user = {name: value for name, value in self.user.items() if name != "is_bot"}
        fields = {"user": user, "auth_date": int(telegram.now()), **more}
        return sign_launch_data(telegram.token, fields)

    def open_app(
        self,
        label: str | None = None,
        under: Shown | None = None,
        nth: int = 0,
        below_input: bool = False,
    ) -> MiniApp:
        """By the label of a button on either keyboard, as in `click`, or else the menu button."""
        telegram = self.world.telegram
        if not below_input:
            under = under or self._find(None, lambda message: label in message.buttons)
        keys = [key for key in (under.keys if under else self.sees().keys) if key.get("web_app")]
        key, menu = key_of(keys, "text", label or "", nth), telegram.menu_button(self.id)
        below = key and not under
        if not (key := key or (menu if label in (None, menu.get("text")) else {})).get("web_app"):
            raise NotPossible(f"{self.name} sees no button {label or 'menu'} that opens a Mini App")
        # Telegram gives no launch data to an app that is opened from a reply keyboard.
        init_data = "" if below else self.launch_data(query_id=f"app{next(telegram.message_ids)}")
        return MiniApp(
            key["web_app"]["url"],
            init_data,
            partial(self.send_from_app, label=key["text"] if below else ""),
        )

    async def send_from_app(self, data: str, label: str) -> Answer:
        if not any(key.get("web_app") and key["text"] == label for key in self.sees().keys):
            raise NotPossible("sendData works only in an app opened from a reply keyboard")
        if not 0 < len(data.encode()) <= 4096:
            raise NotPossible("sendData takes 1 to 4,096 bytes")
        return await self.send(web_app_data={"data": data, "button_text": label})
