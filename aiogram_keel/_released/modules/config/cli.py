from aiogram_keel._cli.main import *
from aiogram_keel._project import project

__version__ = project().version
