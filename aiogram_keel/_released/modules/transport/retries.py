from aiogram_keel._delivery.calls.retries import *
from aiogram_keel._released import forward

forward(__name__, "aiogram_keel._delivery.calls.retries")
