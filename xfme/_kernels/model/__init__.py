"""The mixed model: its design, the correlation between replicates, and their estimation."""
