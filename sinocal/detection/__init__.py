"""Attenuation to shadows and their centres."""
