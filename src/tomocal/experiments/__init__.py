"""Simulated experiments: calibrate scans whose truth is known, score and report them."""
