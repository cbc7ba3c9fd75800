"""Keyboards as Telegram accepts them."""

from playground.simulator._refusals import Json, bad_request

LOOKS = {"text", "style", "icon_custom_emoji_id"}  # any other field of a button is its action


def inline_keyboard(params: Json) -> Json | None:
    """A button with no label is dropped in silence, as are the thirteenth of a row and on."""
    rows = (params.get("reply_markup") or {}).get("inline_keyboard") or []
    for button in (button for row in rows for button in row):
        if len(str(button.get("callback_data", "")).encode(errors="replace")) > 64:
            raise bad_request("BUTTON_DATA_INVALID")
        problem = "can't parse inline keyboard button"
        if "text" not in button:
            raise bad_request(f'{problem}: Can\'t find field "text"')
        actions = (name for name in button.keys() - LOOKS if button[name] not in (None, False))
        if not any(button[name] != "" or name.startswith("switch") for name in actions):
            raise bad_request(f"{problem}: Text buttons are unallowed in the inline keyboard")
    shown = [[b for b in row if b["text"] or "icon_custom_emoji_id" in b][:12] for row in rows]
    return {"inline_keyboard": [row for row in shown if row]} if any(shown) else None


def is_reply_markup(params: Json) -> bool:
    """A keyboard under the input field, its removal, or a forced reply."""
    markup = params.get("reply_markup") or {}
    return bool(markup) and "inline_keyboard" not in markup
