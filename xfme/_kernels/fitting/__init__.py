"""The default method: its stages, their order, and the fields of a fit."""
