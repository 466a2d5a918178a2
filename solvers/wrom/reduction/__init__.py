"""This package builds a reduced model from the modes, and measures its errors."""
