"""Which blocks a fit frees and keeps, and the verdict. Nothing here knows a block by name."""
