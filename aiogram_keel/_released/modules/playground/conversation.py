from aiogram_keel._playground.conversation import *
from aiogram_keel._playground.conversation._time import movable
from aiogram_keel._project import project, resolve

globals()["MovableClock"] = movable(resolve(project().clock))
