"""Centres to identities and a start: lines by size, bars by cross-ratio, tracks through the views."""
