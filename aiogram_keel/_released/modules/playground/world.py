from aiogram_keel._playground.conversation._answers import HOUSEKEEPING
from playground.conversation import *
