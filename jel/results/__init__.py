"""Tables, reports and messages."""
