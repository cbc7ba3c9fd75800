"""Starting, stopping, and staying alive."""
