from aiogram.filters import Filter
from aiogram.types import Chat, Message, User


class SenderFilter(Filter):
    """Passes messages from one sender. Like a handler, a filter takes `sender` by its name."""

    def __init__(self, sender_id: int) -> None:
        self.sender_id = sender_id

    async def __call__(self, message: Message, sender: User | Chat) -> bool:
        return sender.id == self.sender_id
