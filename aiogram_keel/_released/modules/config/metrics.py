from aiogram_keel._metrics import *
