"""Standard errors, tests and intervals for the contrasts of a fit."""
