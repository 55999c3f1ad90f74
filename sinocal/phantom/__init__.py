"""Scenes to exact line integrals to detector effects."""
