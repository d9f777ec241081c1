"""Standard errors, bands and tests within one fit."""
