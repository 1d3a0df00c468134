"""From a user's table to the clean, scaled rows that a regression is fitted to."""
