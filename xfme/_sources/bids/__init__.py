"""BIDS: where its recordings lie, and the tables that describe them."""
