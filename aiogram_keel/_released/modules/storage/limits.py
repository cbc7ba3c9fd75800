from aiogram_keel._storage.limits import *
from aiogram_keel._released import forward

forward(__name__, "aiogram_keel._storage.limits")
