"""Keyboards as Telegram accepts them."""

from ._links import check_link, user_in_link
from ._refusals import Json, bad_request, require_fields

# The first that a button has is its action. [Client.cpp: get_inline_keyboard_button_type]
ACTIONS = (
    *("url", "callback_data", "callback_game", "pay", "switch_inline_query"),
    *("switch_inline_query_chosen_chat", "switch_inline_query_current_chat", "login_url"),
    *("web_app", "copy_text", "disabled"),
)
REQUESTS = {"request_contact": "phone number", "request_location": "location"}
REQUESTS |= {"request_poll": "poll", "request_users": "users", "request_user": "users"}
REQUESTS |= {"request_chat": "chats", "request_managed_bot": "managed bots"}
STYLES = ("", "default", "primary", "danger", "success")
IN_A_ROW, IN_ALL = 12, 300  # any more buttons are dropped [ReplyMarkup.cpp: get_reply_markup]


def action_of(button: Json) -> str | None:
    given = (name for name in ACTIONS if button.get(name) is not None)
    found = (name for name in given if button[name] not in ("", False) or name.startswith("switch"))
    return next(found, None)


def shown_rows(rows: list[list[Json]], kind: str) -> list[list[Json]]:
    """A button with no label is dropped in silence. [Client.cpp: get_button_style]"""
    shown, room = [], IN_ALL
    for row in rows:
        for button in row:
            require_fields(button, kind, "text")
            if button.get("style", "").lower() not in STYLES:
                raise bad_request(f"can't parse {kind}: Invalid button style specified")
        shown.append([button for button in row if button["text"]][: min(IN_A_ROW, room)])
        room -= len(shown[-1])
    return [row for row in shown if row]


def inline_keyboard(
    params: Json, chat_type: str = "private", is_invoice: bool = False
) -> Json | None:
    """In inline mode, `chat_type` is "inline". [ReplyMarkup.cpp: get_inline_keyboard_button]"""
    rows = (params.get("reply_markup") or {}).get("inline_keyboard") or []
    for button in (button for row in rows for button in row):
        if "text" in button and not action_of(button):
            reason = "Text buttons are not allowed in the inline keyboard"
            raise bad_request(f"can't parse InlineKeyboardButton: {reason}")
    shown = shown_rows(rows, "InlineKeyboardButton")
    buttons = [each for row in shown for each in row]
    for button in buttons:
        action = str(action_of(button))
        if action == "url":
            check_link(button["url"], "inline keyboard button", https_only=False)
        elif action in ("login_url", "web_app"):
            kind = "login" if action == "login_url" else "Web App"
            if user_in_link(button[action]["url"]):
                raise bad_request(f"link to a user can't be used in {kind} URL buttons")
            check_link(button[action]["url"], f"inline keyboard button {kind}")
        elif action.startswith("switch") and chat_type == "channel":
            raise bad_request(
                f"can't use {action.removesuffix('_chosen_chat')} button in a channel chat, "
                "because users will not be able to use the button without knowing "
                "bot's username"
            )
    check_places(buttons, chat_type, is_invoice)
    return {"inline_keyboard": shown} if shown else None


def check_places(buttons: list[Json], chat_type: str, is_invoice: bool) -> None:
    """Where each kind of button may stand is the documentation's rule."""
    if is_invoice and buttons and action_of(buttons[0]) != "pay":
        raise bad_request("REPLY_MARKUP_BUY_EMPTY")
    for button in buttons:
        action = action_of(button)
        if (action == "web_app" and chat_type != "private") or (action == "pay" and not is_invoice):
            raise bad_request("BUTTON_TYPE_INVALID")


def is_reply_markup(params: Json) -> bool:
    """A keyboard under the input field, its removal, or a forced reply.

    [Client.cpp: get_reply_markup]
    """
    markup = params.get("reply_markup") or {}
    others = markup.get("remove_keyboard") or markup.get("force_reply")
    return bool(markup.get("keyboard") or (others and not markup.get("inline_keyboard")))


def check_reply_markup(markup: Json, chat_type: str) -> None:
    """[ReplyMarkup.cpp: get_reply_markup, get_keyboard_button]"""
    if chat_type == "channel":
        raise bad_request("inline keyboard expected")
    rows = markup.get("keyboard") or []
    rows = [[{"text": key} if isinstance(key, str) else key for key in row] for row in rows]
    for button in (each for row in shown_rows(rows, "KeyboardButton") for each in row):
        asked = (what for name, what in REQUESTS.items() if button.get(name) not in (None, False))
        if chat_type != "private" and (what := next(asked, None)):
            raise bad_request(f"{what} can be requested in private chats only")
        if app := button.get("web_app"):
            if chat_type != "private":
                raise bad_request("web App buttons can be used in private chats only")
            check_link(app["url"], "keyboard button Web App")


def forwarded_keyboard(message: Json) -> Json:
    """It survives only if none of its buttons needs the bot. [ReplyMarkup.cpp: dup_reply_markup]"""
    rows = message.get("reply_markup", {}).get("inline_keyboard", [])
    actions = {action_of(button) for row in rows for button in row}
    is_kept = rows and actions <= {"url", "login_url", "copy_text"}
    return {"reply_markup": message["reply_markup"]} if is_kept else {}
