"""Recover a tomography scanner's geometry from the shadows of a few markers."""
