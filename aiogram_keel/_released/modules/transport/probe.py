from aiogram_keel._probe import *
