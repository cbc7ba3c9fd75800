"""A simulated Telegram: a Bot API server on loopback that keeps chats, and fails on request.

Its refusals are those in the source of the Bot API server and of TDLib. Where that source does not
show what Telegram does, the simulator accepts the call.
"""

from ._methods.sending import DICE
from ._model import BOT
from ._params import read_params
from ._refusals import Json, Refusal, bad_request, flood_wait
from ._server import TOKEN, Call, Failure, Fault, Simulator, open_simulator
