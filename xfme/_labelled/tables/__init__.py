"""Tables of participants and events, as people keep them."""
