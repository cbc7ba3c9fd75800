"""Answers that are longer than one message, or that arrive piece by piece.

await answer_long(message, text)
await answer_long(message, pieces, markup="markdown")  # any async generator of strings
"""

from ._sending import Sent, answer_long
from ._splitting import Part, split
