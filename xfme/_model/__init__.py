"""Fitting the mixed model to the replicates of each unit."""
