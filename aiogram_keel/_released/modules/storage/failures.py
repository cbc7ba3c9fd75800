from aiogram_keel._storage.failures import *
