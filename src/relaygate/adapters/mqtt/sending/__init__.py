"""How any message gets to the broker: its limits, its pace, and what it does not take."""
