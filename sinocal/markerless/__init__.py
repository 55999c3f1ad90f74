"""Scans without markers: the shifts at which the views agree as shadows of one object."""
