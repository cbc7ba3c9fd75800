from aiogram.filters.callback_data import CallbackData
from aiogram.types import InlineKeyboardButton, InlineKeyboardMarkup

from aiogram_keel import Translator


class Confirm(CallbackData, prefix="confirm"):
    """The button's data. With no fields, it is just the prefix."""


def get_checkin_kb(tr: Translator) -> InlineKeyboardMarkup:
    button = InlineKeyboardButton(text=tr("checkin-button"), callback_data=Confirm().pack())
    return InlineKeyboardMarkup(inline_keyboard=[[button]])
