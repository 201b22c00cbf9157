"""Seeded mutation fuzzers for the parsers that relaygate has of its own."""
