"""The unknowns that tomocal knows. `model.registry` lists them."""
