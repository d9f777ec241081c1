"""The summary of a fit, and the remarks on what deserves a closer look."""
