"""This package serves a reduced model through the UM-Bridge protocol."""
