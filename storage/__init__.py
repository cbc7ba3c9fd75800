"""What the bot keeps between updates: tables and queries, the inbox, FSM state and limits."""
