"""Image formats: each opens a file, or a folder of them, as a `Source`."""
