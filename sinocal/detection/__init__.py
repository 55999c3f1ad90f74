"""Attenuation to centres, and centres to groups and tracks."""
