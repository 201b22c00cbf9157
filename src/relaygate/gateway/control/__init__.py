"""The socket through which commands talk to a running gateway."""
