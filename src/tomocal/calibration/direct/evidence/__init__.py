"""What the judge needs of a fit with an image: held-out pixels, scores and replicates."""
