from aiogram_keel._depend import *
