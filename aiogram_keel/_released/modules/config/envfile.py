from aiogram_keel._settings.envfile import *
