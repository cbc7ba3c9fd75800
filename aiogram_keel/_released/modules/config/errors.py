from aiogram_keel._errors import *
