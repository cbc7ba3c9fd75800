"""Answers that are longer than one message, or that arrive piece by piece.

await answer_long(message, text)
await answer_long(message, pieces, markup="markdown")  # any async generator of strings
"""

from aiogram_keel._answers._sending import Sent, answer_long
from aiogram_keel._answers._splitting import Part, split

__all__ = ["Part", "Sent", "answer_long", "split"]
