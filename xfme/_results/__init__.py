"""The variables of a fit, and the view through which they are read."""
