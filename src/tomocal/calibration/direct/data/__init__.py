"""What is fitted: the measurements, their noise, and where the object lies."""
