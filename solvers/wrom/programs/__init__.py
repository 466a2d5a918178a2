"""This package solves convex quadratic programs, of the three shapes that controls lead to."""
