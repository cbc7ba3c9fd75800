from aiogram_keel._storage.jobs import *
