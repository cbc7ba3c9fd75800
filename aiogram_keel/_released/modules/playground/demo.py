from aiogram_keel._playground.demo import *
