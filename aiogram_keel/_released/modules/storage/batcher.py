from aiogram_keel._storage.batcher import Batcher
