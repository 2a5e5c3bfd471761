"""Reading the user's data."""
