"""Talk to the real bot as people do, through the simulated Telegram. See docs/testing.md."""

from ..simulator._model import CHANNEL, FORUM, GROUP
from ._answers import Answer, ChatView, Shown
from ._apps import MiniApp
from ._faults import HeldTheLock
from ._like import AnyOrder, Like
from ._people import Person
from ._routers import built_in_only, with_routers
from ._someone import CHANNEL_POST, PHOTO, NotPossible, Topic
from ._time import MovableClock
from ._world import ADMIN_ID, FRIDAY, MONDAY, SATURDAY, World, open_world
