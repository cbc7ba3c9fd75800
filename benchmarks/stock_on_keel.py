"""The stock bot, with its one line changed."""

import asyncio

from aiogram_keel import Keel
from benchmarks.stock_aiogram import create

if __name__ == "__main__":
    asyncio.run(Keel(*create()).serve())
