"""The report on a user's scan."""
