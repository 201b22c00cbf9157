"""Whether the gateway does its job: it checks each part, and shows that as points and status."""
