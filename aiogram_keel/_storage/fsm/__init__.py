"""FSM state that is stored with its update's commit."""
