"""One least-squares solver, and what it is given: centres or pixels, for any beam."""
