from aiogram_keel._storage.database import *
