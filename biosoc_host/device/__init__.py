"""`connect` and `Device`: the user's side of the engine."""
