"""Small tools that know nothing of tomography."""
