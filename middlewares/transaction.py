from typing import Any

from aiogram.types import TelegramObject

from middlewares import Data, Handler


async def transaction_middleware(handler: Handler, event: TelegramObject, data: Data) -> Any:
    """Inner, and a plain function. Passes on `db`, then commits, or rolls back on an error.

    Nothing connects until `db` is used. A method that the handler returns goes out after this.
    """
    async with data["database"].transaction() as db:
        data["db"] = db
        return await handler(event, data)
