"""The direct fit of an object that deforms. See docs/motion.md."""
