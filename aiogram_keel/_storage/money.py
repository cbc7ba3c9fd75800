"""News that money has moved. No ban or limit drops it, and after any failure it is kept."""

from aiogram.types import Message, TelegramObject, Update

MONEY_IN_A_MESSAGE = {"successful_payment", "refunded_payment", "gift", "unique_gift"}
MONEY_IN_A_MESSAGE |= {"gift_upgrade_sent", "suggested_post_paid", "suggested_post_refunded"}
MONEY_UPDATES = {"purchased_paid_media", "subscription"}


def money_has_moved(update: TelegramObject) -> bool:
    assert isinstance(update, Update)
    if isinstance(event := update.event, Message):
        return event.content_type in MONEY_IN_A_MESSAGE
    return update.event_type in MONEY_UPDATES
