"""A method of release 1.0 that the page no longer calls."""

from typing import Any

from playground.conversation import CHANNEL_POST, GROUP, PHOTO
from playground.page._actions import Action, person_for
from playground.simulator import Json


class _ReleasedPage:
    def write_update(self: Any, action: Action) -> Json:
        person = person_for(self.world, action.who, action.language)
        chat = GROUP if action.where == "group" else None
        if action.kind == "button":
            return person.button(action.text, chat)
        more: Json = {"photo": {"photo": PHOTO}, "forward": {"forward_origin": CHANNEL_POST}}
        return person.message(action.text, chat, **more.get(action.kind, {}))
