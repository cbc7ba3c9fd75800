"""The playground's page: its server, what it shows, and the button that saves a test."""

from ._actions import Action, Move
from ._server import Page
from ._view import describe
