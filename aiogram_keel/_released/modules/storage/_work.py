from aiogram_keel._storage.work import current_work  # for a fork's older transaction middleware
