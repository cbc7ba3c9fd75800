from aiogram_keel._playground.trace import *
