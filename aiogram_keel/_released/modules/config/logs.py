from aiogram_keel._logs import *
