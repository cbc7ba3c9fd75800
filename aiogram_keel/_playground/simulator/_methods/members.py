"""The methods about chats and their members."""

import time

from .._limits import cut
from .._model import BOT, BOT_ID, PERMISSIONS, Telegram, is_present, without_reply
from .._refusals import Json, bad_request
from . import method
from .sending import announce

GIFTS = ("unlimited_gifts", "limited_gifts", "unique_gifts", "premium_subscription")
# If it is left out, each has the value of an older permission. [Client.cpp: get_chat_permissions]
INHERITED = dict.fromkeys(["can_edit_tag", "can_manage_topics"], "can_pin_messages")
INHERITED["can_react_to_messages"] = "can_send_messages"
MEDIA = PERMISSIONS[:7]  # text, and each kind of file


def change_of(tg: Telegram, chat: Json, user: Json, by: Json, **new: object) -> list[Json]:
    """Change a membership, and return the update about it if the bot would get one."""
    tg.users.setdefault(user["id"], user)
    old, member = tg.member(chat["id"], user["id"]), {"user": user, **new}
    tg.set_member(chat["id"], member)
    change = {"chat": chat, "from": by, "date": int(tg.now())}
    change |= {"old_chat_member": old, "new_chat_member": member}
    if user["id"] == BOT_ID:
        return [{"my_chat_member": change}]
    return [{"chat_member": change}] if tg.bot_is_admin(chat["id"]) and member != old else []


def change_member(tg: Telegram, chat: Json, user: Json, by: Json, **new: object) -> None:
    for update in change_of(tg, chat, user, by, **new):
        tg.cause(update)


def check_may_list(tg: Telegram, chat: Json) -> None:
    """[DialogParticipantManager.cpp: get_channel_participant, get_channel_participants]"""
    if chat["type"] == "channel" and not tg.bot_is_admin(chat["id"]):
        raise bad_request("member list is inaccessible")


def members_of(tg: Telegram, params: Json) -> list[Json]:
    tg.check_access(chat := tg.find_chat(params.get("chat_id"), writing=False), "read members")
    chat_id = chat["id"]
    ids = dict.fromkeys([*tg.room(chat_id).members, BOT_ID, *([chat_id] * (chat_id > 0))])
    everyone = (tg.member(chat_id, each) for each in ids if each in tg.users or each == BOT_ID)
    return [member for member in everyone if is_present(member)]


@method
async def get_chat(tg: Telegram, params: Json) -> Json:
    """[Client.cpp: JsonChat]"""
    chat = tg.find_chat(params.get("chat_id"), writing=False)
    gifts = dict.fromkeys([*GIFTS, "gifts_from_channels"], False)
    full = {**chat, "accent_color_id": 0, "max_reaction_count": 11}
    if chat["type"] in ("group", "supergroup"):
        full["permissions"] = dict.fromkeys(PERMISSIONS, True)
    if chat["type"] == "group":
        full["all_members_are_administrators"] = True
    if chat["type"] == "private":
        full["can_send_gift"] = True
    if "username" in chat:
        full["active_usernames"] = [chat["username"]]
    for message_id in tg.room(chat["id"]).pinned:
        if message := tg.lookup(chat["id"], message_id):
            full["pinned_message"] = without_reply(message)
    if link := tg.room(chat["id"]).invite_link:
        full["invite_link"] = link
    return full | {"accepted_gift_types": gifts}


@method
async def get_chat_member(tg: Telegram, params: Json) -> Json:
    user_id, chat = user_id_in(params), tg.find_chat(params.get("chat_id"), writing=False)
    if user_id != BOT_ID:
        tg.check_access(chat, "read members")
    check_may_list(tg, chat)
    return tg.member(chat["id"], user_id)


@method
async def get_chat_member_count(tg: Telegram, params: Json) -> int:
    return len(members_of(tg, params))


@method
async def get_chat_administrators(tg: Telegram, params: Json) -> list[Json]:
    """Other bots are left out, unless they are asked for. [Client.cpp: JsonChatMembers]"""
    if (chat := tg.find_chat(params.get("chat_id"), writing=False))["type"] == "private":
        raise bad_request("there are no administrators in the private chat")
    check_may_list(tg, chat)
    admins = [m for m in members_of(tg, params) if m["status"] in ("creator", "administrator")]
    if params.get("return_bots"):
        return admins
    return [m for m in admins if not m["user"].get("is_bot") or m["user"]["id"] == BOT_ID]


@method
async def get_user_profile_photos(tg: Telegram, params: Json) -> Json:
    """[Client.cpp: process_get_user_profile_photos_query]"""
    if user_id_in(params) not in tg.users:
        raise bad_request("user not found")
    return {"total_count": 0, "photos": []}


def punish(tg: Telegram, chat: Json, params: Json, **new: object) -> bool:
    """[DialogParticipantManager.cpp: restrict_channel_participant]"""
    member = tg.member(chat["id"], user_id_in(params))
    if member["status"] == "creator":
        raise bad_request("can't remove chat owner")
    if member == {"user": member["user"], **new}:
        return True
    if user_id_in(params) == BOT_ID:
        raise bad_request("can't restrict self")
    if not tg.bot_may(chat["id"], "can_restrict_members"):
        raise bad_request("not enough rights to restrict/unrestrict chat member")
    if member["status"] == "administrator":
        raise bad_request("user is an administrator of the chat")
    change_member(tg, chat, member["user"], BOT, **new)
    return True


def until(tg: Telegram, params: Json) -> int:
    """Under 30 seconds or over 366 days means for ever. The bot counts from the real time."""
    seconds = params.get("until_date", 0) - time.time()
    if not 30 <= seconds <= 366 * 24 * 3600:
        seconds = params.get("until_date", 0) - tg.now()
    return int(tg.now() + seconds) if 30 <= seconds <= 366 * 24 * 3600 else 0


@method
async def restrict_chat_member(tg: Telegram, params: Json) -> bool:
    chat = tg.find_chat(params.get("chat_id"))
    if chat["type"] != "supergroup":
        raise bad_request("method is available only in supergroups")
    given = params.get("permissions", {})
    inherited = {name: given.get(older) for name, older in INHERITED.items()}
    allowed = {name: bool((inherited | given).get(name)) for name in PERMISSIONS}
    if not params.get("use_independent_chat_permissions"):
        if allowed["can_send_other_messages"] or allowed["can_add_web_page_previews"]:
            allowed |= dict.fromkeys(MEDIA, True)
        allowed["can_send_messages"] |= allowed["can_send_polls"]
    present = is_present(tg.member(chat["id"], user_id_in(params)))
    if all(allowed.values()):
        return punish(tg, chat, params, status="member" if present else "left")
    limits = {"is_member": present, "until_date": until(tg, params), **allowed}
    return punish(tg, chat, params, status="restricted", **limits)


@method
async def ban_chat_member(tg: Telegram, params: Json) -> bool:
    chat = tg.find_chat(params.get("chat_id"))
    if chat["type"] == "private":
        raise bad_request("can't ban members in private chats")
    if chat["type"] == "group":  # there, a ban only removes
        return punish(tg, chat, params, status="left")
    return punish(tg, chat, params, status="kicked", until_date=until(tg, params))


@method
async def unban_chat_member(tg: Telegram, params: Json) -> bool:
    chat = tg.find_chat(params.get("chat_id"))
    if chat["type"] in ("private", "group"):
        raise bad_request("method is available only in supergroup and channel chats")
    banned = tg.member(chat["id"], user_id_in(params))["status"] == "kicked"
    if params.get("only_if_banned") and not banned:
        return True
    return punish(tg, chat, params, status="left")  # which also removes a current member


async def answer_join_request(tg: Telegram, params: Json, approve: bool) -> bool:
    """[DialogParticipantManager.cpp: can_manage_dialog_join_requests]"""
    user_id, chat = user_id_in(params), tg.find_chat(params.get("chat_id"))
    if chat["type"] == "private":
        raise bad_request("the chat can't have join requests")
    if not tg.bot_may(chat["id"], "can_invite_users"):
        raise bad_request("not enough rights to manage chat join requests")
    requests = tg.room(chat["id"]).join_requests
    if not requests.get(user_id, True):  # one that is unknown may be older than the test
        is_in = is_present(tg.member(chat["id"], user_id))
        raise bad_request("USER_ALREADY_PARTICIPANT" if is_in else "HIDE_REQUESTER_MISSING")
    if approve and not is_present(member := tg.member(chat["id"], user_id)):
        change_member(tg, chat, member["user"], BOT, status="member")
    requests[user_id] = False
    return True


@method
async def leave_chat(tg: Telegram, params: Json) -> bool:
    """[DialogParticipantManager.cpp: delete_chat_participant]"""
    chat = tg.find_chat(params.get("chat_id"), writing=False)
    if chat["type"] == "private":
        raise bad_request("can't leave private chats")
    if chat["id"] in tg.upgraded:
        raise bad_request("chat is deactivated")
    if is_present(tg.member(chat["id"], BOT_ID)):
        change_member(tg, chat, BOT, BOT, status="left")
    return True


@method
async def approve_chat_join_request(tg: Telegram, params: Json) -> bool:
    return await answer_join_request(tg, params, approve=True)


@method
async def decline_chat_join_request(tg: Telegram, params: Json) -> bool:
    return await answer_join_request(tg, params, approve=False)


@method
async def ban_chat_sender_chat(tg: Telegram, params: Json) -> bool:
    banned_chats(tg, params).add(params["sender_chat_id"])
    return True


@method
async def unban_chat_sender_chat(tg: Telegram, params: Json) -> bool:
    banned_chats(tg, params).discard(params["sender_chat_id"])
    return True


def banned_chats(tg: Telegram, params: Json) -> set[int]:
    """[DialogParticipantManager.cpp: ban_dialog_participant, restrict_channel_participant]"""
    chat = tg.find_chat(params.get("chat_id"))
    if not isinstance(params.get("sender_chat_id"), int):
        problem = "is not a valid Integer" if params.get("sender_chat_id") else "is empty"
        raise bad_request(f"sender_chat_id {problem}")
    if chat["type"] == "private":
        raise bad_request("can't ban members in private chats")
    if chat["type"] == "group":
        raise bad_request("can't ban chats in basic groups")
    if not tg.bot_may(chat["id"], "can_restrict_members"):
        raise bad_request("not enough rights to restrict/unrestrict chat member")
    return tg.room(chat["id"]).banned_chats


@method
async def set_chat_member_tag(tg: Telegram, params: Json) -> bool:
    """[Client.cpp: process_set_chat_member_tag_query]"""
    chat = tg.find_chat(params.get("chat_id"))
    if "group" not in chat["type"]:
        raise bad_request("method is available only in groups and supergroups")
    member = {k: v for k, v in tg.member(chat["id"], user_id_in(params)).items() if k != "tag"}
    tg.set_member(chat["id"], member | ({"tag": params["tag"]} if params.get("tag") else {}))
    return True


def new_invite_link(tg: Telegram, params: Json) -> str:
    """[DialogInviteLinkManager.cpp: can_manage_dialog_invite_links]"""
    chat = tg.find_chat(params.get("chat_id"))
    if chat["type"] == "private":
        raise bad_request("can't invite members to a private chat")
    if not tg.bot_may(chat["id"], "can_invite_users"):
        raise bad_request("not enough rights to manage chat invite link")
    return f"https://t.me/+invite{next(tg.files.numbers)}"


@method
async def export_chat_invite_link(tg: Telegram, params: Json) -> str:
    link = new_invite_link(tg, params)
    tg.room(tg.find_chat(params["chat_id"])["id"]).invite_link = link
    return link


@method
async def create_chat_invite_link(tg: Telegram, params: Json) -> Json:
    """[DialogInviteLinkManager.cpp: export_dialog_invite_link_impl]"""
    link: Json = {"invite_link": new_invite_link(tg, params), "creator": BOT}
    link |= dict.fromkeys(["creates_join_request", "is_primary", "is_revoked"], False)
    if params.get("creates_join_request") and params.get("member_limit"):
        raise bad_request(
            "member limit can't be specified for links requiring administrator approval"
        )
    given = params | {"name": cut("invite link name", params.get("name", ""))}
    names = ("name", "expire_date", "member_limit", "creates_join_request")
    return link | {name: given[name] for name in names if given.get(name)}


def forum_of(tg: Telegram, params: Json, right: str, purpose: str) -> Json:
    """The bot is in threaded mode, so a private chat has topics too."""
    if (chat := tg.find_chat(params.get("chat_id")))["type"] != "private":
        if not chat.get("is_forum"):
            raise bad_request("the chat is not a forum")
        if not tg.bot_may(chat["id"], right):
            raise bad_request(f"not enough rights to {purpose}")
    return chat


@method
async def create_forum_topic(tg: Telegram, params: Json) -> Json:
    """[ForumTopicManager.cpp: create_forum_topic]"""
    chat = forum_of(tg, params, "can_manage_topics", "create a topic")
    topic: Json = {"name": cut("topic name", params.get("name", "").strip()), "icon_color": 7322096}
    topic |= {name: params[name] for name in params.keys() & {"icon_color", "icon_custom_emoji_id"}}
    if not topic["name"]:
        raise bad_request("name must be non-empty")
    if not 0 <= topic["icon_color"] <= 0xFFFFFF:
        raise bad_request("invalid icon color specified")
    thread_id = next(tg.message_ids)
    announce(tg, chat, thread_id, message_id=thread_id, forum_topic_created=topic)
    return topic | {"message_thread_id": thread_id}


@method
async def delete_forum_topic(tg: Telegram, params: Json) -> bool:
    """With all its messages. [ForumTopicManager.cpp: delete_forum_topic]"""
    chat = forum_of(tg, params, "can_delete_messages", "delete the topic")
    room, thread_id = tg.room(chat["id"]), params.get("message_thread_id")
    if (chat["id"], thread_id) not in tg.topics:
        raise bad_request("TOPIC_ID_INVALID")
    tg.topics.discard((chat["id"], thread_id))
    room.topics.pop(params["message_thread_id"], None)
    for message in list(room.messages.values()):
        if message.get("is_topic_message") and message["message_thread_id"] == thread_id:
            del room.messages[message["message_id"]]
    tg.touch(chat["id"])
    return True


def user_id_in(params: Json) -> int:
    """A channel's id is no user's. [Client.cpp: get_user_id]"""
    if not isinstance(user_id := params.get("user_id"), int) or user_id <= 0:
        raise bad_request("invalid user_id specified")
    return user_id
