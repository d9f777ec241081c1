"""What a replicate becomes: its curve, the curve's basis, and its noise."""
