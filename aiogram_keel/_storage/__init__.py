"""What makes `session`, `db`, `jobs` and FSM state keep their promises."""
