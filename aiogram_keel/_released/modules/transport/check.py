from aiogram_keel._cli.check import *
