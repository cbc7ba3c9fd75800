"""Tables, queries and the state that is kept between updates."""
