"""Other libraries as contestants on the user's own model. Each is an optional extra."""
