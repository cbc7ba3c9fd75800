from aiogram_keel._playground.scenes import *
from aiogram_keel._texts import translators

SILENCE, ANYTHING, tr = Tour.SILENCE, Tour.ANYTHING, translators()["en"]
