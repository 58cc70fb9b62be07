"""Which corrections to keep, their error bars, and the verdict."""
