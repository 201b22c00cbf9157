"""How the outbox gets its stored messages past a broker that fails at some of them."""
