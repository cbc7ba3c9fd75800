from aiogram_keel._playground.page import *
