"""Building blocks that need only products with B."""
