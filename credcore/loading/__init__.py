"""Sources into the warehouse."""
