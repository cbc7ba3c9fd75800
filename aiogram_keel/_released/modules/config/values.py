from aiogram_keel._settings.values import *
