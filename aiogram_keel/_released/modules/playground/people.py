from aiogram_keel._playground.conversation import *
from aiogram_keel._playground.simulator._text import find_entities
