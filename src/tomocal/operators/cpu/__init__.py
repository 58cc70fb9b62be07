"""Compiled float32 kernels for the CPU."""
