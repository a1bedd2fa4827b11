"""The search through noisy data for a smooth, self-consistent density and a few parameters."""
