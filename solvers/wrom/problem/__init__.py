"""This package holds the control problem as data, and the checks that it is well posed."""
