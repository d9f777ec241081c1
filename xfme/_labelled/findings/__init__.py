"""What figures and the report show: limits, marginal means, and where an effect lies."""
