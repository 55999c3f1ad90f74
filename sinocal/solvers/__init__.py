"""Centres to geometry. Knows no image and no file."""
