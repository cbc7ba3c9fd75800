"""A fork may have kept the middlewares/transaction.py that imports this."""

from storage._machinery.work import current_work

__all__ = ["current_work"]
