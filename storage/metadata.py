"""What tables.py and tutorial_tables.py both declare their tables on."""

from sqlalchemy import MetaData

shared = MetaData()
