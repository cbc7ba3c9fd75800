"""The methods about the bot itself: its name, its commands and its menu button."""

import re

from .._limits import check
from .._links import check_link
from .._model import BOT, Telegram
from .._refusals import Json, bad_request
from . import method


@method
async def get_me(tg: Telegram, _params: Json) -> Json:
    abilities = {"can_join_groups": True, "supports_inline_queries": True}
    return {**BOT, **abilities, "can_read_all_group_messages": not tg.privacy_mode}


@method
async def get_my_name(tg: Telegram, params: Json) -> Json:
    language_in(params)
    return {"name": BOT["first_name"]}


@method
async def set_my_commands(tg: Telegram, params: Json) -> bool:
    """[BotCommand.cpp: set_commands]"""
    commands = []
    for item in params.get("commands", []):
        name, description = item["command"].strip().removeprefix("/"), item["description"].strip()
        for what, text in (("command", name), ("command description", description)):
            if not text:
                raise bad_request(f"{what} must be non-empty")
            check(what, text)
        if not re.fullmatch(r"[a-z0-9_]+", name):  # the documentation's rule
            raise bad_request("BOT_COMMAND_INVALID")
        commands.append(item | {"command": name, "description": description})
    tg.menus[menu_key(tg, params)] = commands
    return True


@method
async def get_my_commands(tg: Telegram, params: Json) -> list[Json]:
    return tg.menus.get(menu_key(tg, params), [])


@method
async def get_business_connection(tg: Telegram, params: Json) -> Json:
    if not (owner := tg.businesses.get(connection := params["business_connection_id"])):
        raise bad_request("BUSINESS_CONNECTION_INVALID")
    about = {"id": connection, "user": owner, "user_chat_id": owner["id"], "is_enabled": True}
    return about | {"date": int(tg.now()), "rights": {"can_reply": True}}


@method
async def delete_my_commands(tg: Telegram, params: Json) -> bool:
    tg.menus.pop(menu_key(tg, params), None)
    return True


def language_in(params: Json) -> str:
    """[misc.cpp: validate_bot_language_code]"""
    if not re.fullmatch("([a-z]{2})?", language := str(params.get("language_code", ""))):
        raise bad_request("invalid language code specified")
    return language


def menu_key(tg: Telegram, params: Json) -> tuple[str, str]:
    """[BotCommandScope.cpp: get_bot_command_scope]"""
    scope, language = params.get("scope", {"type": "default"}), language_in(params)
    if "chat_id" in scope:
        tg.check_access(chat := tg.find_chat(scope["chat_id"], writing=False), "read members")
        kind = chat["type"]
        if kind == "channel":
            raise bad_request("can't change commands in channel chats")
        if kind == "private" and scope["type"] != "chat":
            raise bad_request("can't use specified scope in private chats")
    return f"{scope['type']}{scope.get('chat_id', '')}", language


@method
async def set_chat_menu_button(tg: Telegram, params: Json) -> bool:
    """[Client.cpp: get_bot_menu_button; BotMenuButton.cpp: set_menu_button]"""
    button, chat_id = params.get("menu_button") or {"type": "default"}, params.get("chat_id")
    if chat_id is not None and not (isinstance(chat_id, int) and chat_id > 0):
        raise bad_request("invalid chat_id specified")
    if button["type"] not in ("default", "commands", "web_app"):
        raise bad_request("can't parse menu button: MenuButton has unsupported type")
    if button["type"] == "web_app":
        if not button["text"]:
            raise bad_request("menu button text can't be empty")
        check_link(button["web_app"]["url"], "menu button Web App")
    tg.menu_buttons[chat_id] = {} if button["type"] == "default" else button
    tg.on_change(chat_id or 0)
    return True


@method
async def get_chat_menu_button(tg: Telegram, params: Json) -> Json:
    return tg.menu_button(params.get("chat_id"))


@method
async def get_custom_emoji_stickers(tg: Telegram, params: Json) -> list[Json]:
    """Every id is taken to exist. [Client.cpp: process_get_custom_emoji_stickers_query]"""
    if (ids := params.get("custom_emoji_ids")) is None:
        raise bad_request('parameter "custom_emoji_ids" is required')
    if not all(isinstance(each, str) for each in ids):
        raise bad_request("custom emoji identifier must be of type String")
    if not all(re.fullmatch(r"-?\d{1,19}", each) for each in ids):
        raise bad_request("invalid custom emoji identifier specified")
    stickers = (tg.files.add("sticker", "emoji", each.encode()).described for each in ids)
    return [
        sticker | {"type": "custom_emoji", "custom_emoji_id": each, "emoji": "⭐"}
        for sticker, each in zip(stickers, ids, strict=True)
    ]
