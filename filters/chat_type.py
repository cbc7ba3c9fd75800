from aiogram.filters import Filter
from aiogram.types import Message


class ChatTypeFilter(Filter):
    """Passes messages from one type of chat, or from any in a list. Set it once, on the router."""

    def __init__(self, chat_type: str | list[str]) -> None:
        self.chat_types = [chat_type] if isinstance(chat_type, str) else chat_type

    async def __call__(self, message: Message) -> bool:
        return message.chat.type in self.chat_types
