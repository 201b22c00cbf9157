"""Backing up a data directory, and restoring it."""
