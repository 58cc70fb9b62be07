"""A look at a scan before any fit. Importing torch would take longer than all of it."""
