"""The playground's page: its server, what it shows, and the button that saves a test."""

from aiogram_keel._playground.page._actions import Action, Move
from aiogram_keel._playground.page._server import Page
from aiogram_keel._playground.page._view import describe

__all__ = ["Action", "Move", "Page", "describe"]
