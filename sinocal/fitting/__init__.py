"""A start to the best geometry: least squares on centres or on pixels, for any beam."""
