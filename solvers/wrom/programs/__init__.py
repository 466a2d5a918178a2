"""This package solves convex quadratic programs, of the three shapes that controls lead to.

SciPy has no solver for them, and Newton's method needs each one's derivative and last active set.
"""
