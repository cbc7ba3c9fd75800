"""A person joins and leaves chats, and blocks the bot."""

from typing import Any

from ..simulator import BOT, Json
from ..simulator._methods.members import change_of
from ..simulator._model import GROUP, is_present
from ._answers import Answer
from ._someone import NotPossible, Someone


class Member(Someone):
    async def join(self, chat: Json = GROUP, silently: bool = False) -> Answer:
        """`silently` leaves out the service message, as large groups do."""
        member = self._membership(chat)
        if is_present(member) or member["status"] == "kicked":
            state = "is already in" if is_present(member) else "is banned from"
            raise NotPossible(f"{self.name} {state} {chat.get('title')}")
        notice: Json = dict.fromkeys(["new_chat_participant", "new_chat_member"], self.user)
        notice["new_chat_members"] = [self.user]
        return await self._move(chat, member, True, **{} if silently else notice)

    async def leave(self, chat: Json = GROUP) -> Answer:
        if not is_present(member := self._membership(chat)):
            raise NotPossible(f"{self.name} is not in {chat.get('title')}")
        return await self._move(
            chat, member, False, left_chat_member=self.user, left_chat_participant=self.user
        )

    async def ask_to_join(self, chat: Json = GROUP) -> Answer:
        """Only an admin with the right to invite hears of it."""
        if self._membership(chat)["status"] == "kicked":
            raise NotPossible(f"{self.name} is banned from {chat.get('title')}")
        if not self.world.telegram.bot_may(chat["id"], "can_invite_users"):
            return Answer([])
        request = {"chat": chat, "from": self.user, "user_chat_id": self.id}
        date = int(self.world.telegram.now())
        return await self.world.deliver({"chat_join_request": request | {"date": date}})

    async def block(self) -> Answer:
        return await self._set_bots_status(status="kicked", until_date=0)

    async def unblock(self) -> Answer:
        return await self._set_bots_status(status="member")

    async def _move(self, chat: Json, member: Json, inside: bool, **notice: Any) -> Answer:
        """Telegram tells of it twice: as a change of member, and as a message in the chat."""
        new: Json = {"status": "member" if inside else "left"}
        room = self.world.telegram.room(chat["id"])
        room.owner_id = self.id if member["status"] == "creator" else room.owner_id
        if inside and room.owner_id == self.id:  # an owner who has left is still the owner
            new = {"status": "creator", "is_anonymous": False}
        if member["status"] == "restricted":  # leaving and coming back lifts no mute
            new = {k: v for k, v in member.items() if k != "user"} | {"is_member": inside}
        change = change_of(self.world.telegram, chat, self.user, self.user, **new)
        is_announced = notice and chat["type"] != "channel"
        message = [self.message(chat=dict(chat), **notice)] if is_announced else []
        return await self.world.deliver(*change, *message)

    async def _set_bots_status(self, **new: object) -> Answer:
        return await self.world.deliver(
            *change_of(self.world.telegram, self.chat, BOT, self.user, **new)
        )
