"""From raw values to line integrals."""
