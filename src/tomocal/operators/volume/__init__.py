"""Projection in 3D, for beams whose rays cross slices."""
