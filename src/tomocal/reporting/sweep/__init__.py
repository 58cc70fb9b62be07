"""The pages of simulated experiments."""
