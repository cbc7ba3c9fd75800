from aiogram_keel._delivery.api.payloads import *
from aiogram_keel._released import forward

forward(__name__, "aiogram_keel._delivery.api.payloads")


def is_too_deep(value: object) -> bool:
    return excess_of(value) is not None
