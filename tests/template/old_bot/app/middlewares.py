from aiogram import BaseMiddleware


class SessionMiddleware(BaseMiddleware):
    def __init__(self, sessions):
        self.sessions = sessions

    async def __call__(self, handler, event, data):
        async with self.sessions() as data["session"]:
            return await handler(event, data)
