from aiogram_keel._cli.main import *
