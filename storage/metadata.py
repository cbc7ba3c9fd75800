"""The tables of storage/, and the models on `Base`, are all declared on this."""

from sqlalchemy import MetaData

shared = MetaData()
