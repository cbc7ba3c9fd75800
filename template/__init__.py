"""`make fresh`: turns a clone into its owner's own bot, and then deletes this folder."""
