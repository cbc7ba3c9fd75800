from aiogram_keel._delivery.calls.session import *
from aiogram_keel._released import forward

forward(__name__, "aiogram_keel._delivery.calls.session")
