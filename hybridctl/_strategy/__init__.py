"""What a strategy implements, and how it is found by name."""
