"""Expressions: parsing, evaluation, derivatives and the affine split. Needs only NumPy."""
