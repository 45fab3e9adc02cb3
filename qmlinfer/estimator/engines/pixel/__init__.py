"""The pixel engine: exact, at a cost set by the number of pixels and bands and not of modes."""
