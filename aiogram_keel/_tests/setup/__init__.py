"""Starting, the command line, connections and storage."""
