"""Triton's kernels. Only `operators.kernels` imports them, since Triton may be missing."""
