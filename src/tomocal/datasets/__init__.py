"""Image collections, and simulated scans of them."""
