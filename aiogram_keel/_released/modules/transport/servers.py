from aiogram_keel._delivery.http.servers import *
