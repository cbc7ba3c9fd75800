from aiogram_keel._answers import *
