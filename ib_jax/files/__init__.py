"""The package's own formats, written atomically."""
