"""First guesses, for errors too large for a local fit."""
