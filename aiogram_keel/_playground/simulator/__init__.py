"""A simulated Telegram: a Bot API server on loopback that keeps chats, and fails on request.

Its refusals are those in the source of the Bot API server and of TDLib. Where that source does not
show what Telegram does, the simulator accepts the call.
"""

from aiogram_keel._playground.simulator._methods.sending import DICE
from aiogram_keel._playground.simulator._model import BOT
from aiogram_keel._playground.simulator._params import read_params
from aiogram_keel._playground.simulator._refusals import Json, Refusal, bad_request, flood_wait
from aiogram_keel._playground.simulator._server import (
    TOKEN,
    Call,
    Failure,
    Fault,
    Simulator,
    open_simulator,
)

__all__ = [
    "BOT",
    "DICE",
    "TOKEN",
    "Call",
    "Failure",
    "Fault",
    "Json",
    "Refusal",
    "Simulator",
    "bad_request",
    "flood_wait",
    "open_simulator",
    "read_params",
]
