from aiogram_keel._delivery.dispatcher import *
