"""The view angles: their files, their unit and their order."""
