"""Xinje XG instruction lists: read, compiled once, and run as a block.

`listing` reads the file against the table in `instructions/`, `translator` writes Python that
works on a `Machine`, and `points` shows that machine's components to the rest of the site.
"""
