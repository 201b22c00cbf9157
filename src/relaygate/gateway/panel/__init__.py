"""The relay's front panel: its messages, keys and forms."""
