"""Releases 1.0 and 1.1 had these as methods of Simulator. Each forwards to today's function."""

import inspect
from collections.abc import Callable
from typing import Any

from aiogram_keel._playground.simulator import *
from aiogram_keel._playground.simulator._methods import editing, forwarding, inline, members
from aiogram_keel._playground.simulator._methods import profile, queries, sending

NAMES = {
    profile: "get_me set_my_commands",
    sending: """post check_may_send replied_to media send_message send_dice send_file
        send_media_group send_location send_contact send_poll act_in_chat=send_chat_action""",
    forwarding: "copy_message forward_message pass_on_messages",
    editing: """editable replace check_deletable erase pins_of delete_message delete_messages
        edit_text=edit_message_text edit_caption=edit_message_caption edit_media=edit_message_media
        edit_markup=edit_message_reply_markup pin=pin_chat_message unpin=unpin_chat_message
        unpin_all=unpin_all_chat_messages react=set_message_reaction""",
    members: """change_of change_member members_of punish until get_chat answer_join_request
        get_member=get_chat_member count_members=get_chat_member_count leave=leave_chat
        get_administrators=get_chat_administrators
        restrict=restrict_chat_member ban=ban_chat_member unban=unban_chat_member""",
    inline: "answer_inline_query",
    queries: """close_query answer_callback_query send_invoice
        create_invoice_link answer_checkout=answer_pre_checkout_query refund=refund_star_payment""",
}


def as_method(function: Callable[..., Any]) -> Callable[..., Any]:
    def forward(self: Any, *args: Any, **kwargs: Any) -> Any:
        return function(self, *args, **kwargs)

    first, *rest = inspect.signature(function).parameters.values()
    vars(forward)["__signature__"] = inspect.Signature([first.replace(name="self"), *rest])
    return forward


async def get_profile_photos(self: Any, _params: Any) -> Any:
    return await members.get_user_profile_photos(self, _params)


def add_released_names(simulator: Any) -> None:
    simulator.get_profile_photos = get_profile_photos
    for module, names in NAMES.items():
        for old, _, new in (name.partition("=") for name in names.split()):
            setattr(simulator, old, as_method(getattr(module, new or old)))


add_released_names(Simulator)
