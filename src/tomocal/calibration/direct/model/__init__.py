"""What is fitted: the measurements, the unknowns, their priors and the nuisances."""
