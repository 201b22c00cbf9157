"""The recorded history of chosen points. Consoles start at `adapter.history_of`."""
