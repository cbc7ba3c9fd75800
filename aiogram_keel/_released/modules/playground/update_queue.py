from aiogram_keel._playground.simulator._queue import *
