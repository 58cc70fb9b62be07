"""Signs that the model does not suit the scan, each with its likely cause."""
