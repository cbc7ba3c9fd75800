"""The methods about chats and their members."""

import time

from playground.simulator._chats import BOT, BOT_ID, PERMISSIONS, Chats, is_present
from playground.simulator._refusals import Json, bad_request

GIFTS = ("unlimited_gifts", "limited_gifts", "unique_gifts", "premium_subscription")
MEDIA = PERMISSIONS[:7]  # text, and each kind of file


class Members(Chats):
    def change_of(self, chat: Json, user: Json, by: Json, **new: object) -> list[Json]:
        """Change a membership, and return the update about it if the bot would get one."""
        self.users.setdefault(user["id"], user)
        old, member = self.member(chat["id"], user["id"]), {"user": user, **new}
        self.set_member(chat["id"], member)
        change = {"chat": chat, "from": by, "date": int(self.now())}
        change |= {"old_chat_member": old, "new_chat_member": member}
        if user["id"] == BOT_ID:
            return [{"my_chat_member": change}]
        is_admin = self.member(chat["id"], BOT_ID)["status"] == "administrator"
        return [{"chat_member": change}] if is_admin and member != old else []

    def change_member(self, chat: Json, user: Json, by: Json, **new: object) -> None:
        for update in self.change_of(chat, user, by, **new):
            self.cause(update)

    def members_of(self, params: Json) -> list[Json]:
        chat_id = self.find_chat(params.get("chat_id"), writing=False)["id"]
        ids = dict.fromkeys([*self.room(chat_id).members, BOT_ID, *([chat_id] * (chat_id > 0))])
        everyone = (
            self.member(chat_id, each) for each in ids if each in self.users or each == BOT_ID
        )
        return [member for member in everyone if is_present(member)]

    async def get_chat(self, params: Json) -> Json:
        chat = self.find_chat(params.get("chat_id"), writing=False)
        gifts = dict.fromkeys([*GIFTS, "gifts_from_channels"], False)
        full = {**chat, "accent_color_id": 0, "max_reaction_count": 11}
        if chat["type"] in ("group", "supergroup"):
            full["permissions"] = dict.fromkeys(PERMISSIONS, True)
        for message_id in self.room(chat["id"]).pinned:
            if message := self.lookup(chat["id"], message_id):
                full["pinned_message"] = message
        return full | {"accepted_gift_types": gifts}

    async def get_member(self, params: Json) -> Json:
        chat = self.find_chat(params.get("chat_id"), writing=False)
        return self.member(chat["id"], params["user_id"])

    async def count_members(self, params: Json) -> int:
        return len(self.members_of(params))

    async def get_administrators(self, params: Json) -> list[Json]:
        if self.find_chat(params.get("chat_id"), writing=False)["type"] == "private":
            raise bad_request("there are no administrators in the private chat")
        return [m for m in self.members_of(params) if m["status"] in ("creator", "administrator")]

    async def get_profile_photos(self, _params: Json) -> Json:
        return {"total_count": 0, "photos": []}

    def punish(self, chat: Json, params: Json, **new: object) -> bool:
        member = self.member(chat["id"], params["user_id"])
        if member["status"] == "creator":
            raise bad_request("can't remove chat owner")
        if member == {"user": member["user"], **new}:
            return True
        if params["user_id"] == BOT_ID:
            raise bad_request("can't restrict self")
        if not self.bot_may(chat["id"], "can_restrict_members"):
            raise bad_request("not enough rights to restrict/unrestrict chat member")
        if member["status"] == "administrator":
            raise bad_request("user is an administrator of the chat")
        self.change_member(chat, member["user"], BOT, **new)
        return True

    def until(self, params: Json) -> int:
        """Under 30 seconds or over 366 days means for ever. The bot counts from the real time."""
        seconds = params.get("until_date", 0) - time.time()
        if not 30 <= seconds <= 366 * 24 * 3600:
            seconds = params.get("until_date", 0) - self.now()
        return int(self.now() + seconds) if 30 <= seconds <= 366 * 24 * 3600 else 0

    async def restrict(self, params: Json) -> bool:
        chat = self.find_chat(params.get("chat_id"))
        if chat["type"] != "supergroup":
            raise bad_request("method is available only for supergroups")
        given = params.get("permissions", {})
        allowed = {name: bool(given.get(name)) for name in PERMISSIONS}
        if not params.get("use_independent_chat_permissions"):
            if allowed["can_send_other_messages"] or allowed["can_add_web_page_previews"]:
                allowed |= dict.fromkeys(MEDIA, True)
            allowed["can_send_messages"] |= allowed["can_send_polls"]
        present = is_present(self.member(chat["id"], params["user_id"]))
        if all(allowed.values()):
            return self.punish(chat, params, status="member" if present else "left")
        limits = {"is_member": present, "until_date": self.until(params), **allowed}
        return self.punish(chat, params, status="restricted", **limits)

    async def ban(self, params: Json) -> bool:
        chat = self.find_chat(params.get("chat_id"))
        if chat["type"] == "private":
            raise bad_request("can't ban members in private chats")
        if chat["type"] == "group":  # there, a ban only removes
            return self.punish(chat, params, status="left")
        return self.punish(chat, params, status="kicked", until_date=self.until(params))

    async def unban(self, params: Json) -> bool:
        chat = self.find_chat(params.get("chat_id"))
        if chat["type"] in ("private", "group"):
            raise bad_request("method is available for supergroup and channel chats only")
        banned = self.member(chat["id"], params["user_id"])["status"] == "kicked"
        if params.get("only_if_banned") and not banned:
            return True
        return self.punish(chat, params, status="left")  # which also removes a current member

    async def answer_join_request(self, params: Json, approve: bool) -> bool:
        chat = self.find_chat(params.get("chat_id"))
        if approve:
            user = self.member(chat["id"], params["user_id"])["user"]
            self.change_member(chat, user, BOT, status="member")
        return True

    async def leave(self, params: Json) -> bool:
        chat = self.find_chat(params.get("chat_id"))
        if chat["type"] == "private":
            raise bad_request("can't leave private chats")
        self.change_member(chat, BOT, BOT, status="left")
        return True
