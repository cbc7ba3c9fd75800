"""Work that waits in a table: updates, jobs and failures; and who may take it."""
