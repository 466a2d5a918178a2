"""This package estimates a discretisation's error against the PDE, and adapts it to a goal."""
