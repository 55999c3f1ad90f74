"""Attenuation and a first geometry to the best geometry."""
