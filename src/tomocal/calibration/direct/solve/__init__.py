"""Gauss–Newton steps, from coarse to fine."""
