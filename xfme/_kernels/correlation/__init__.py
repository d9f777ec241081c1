"""The correlation between replicates: its forms, solving with them, and their estimation."""
