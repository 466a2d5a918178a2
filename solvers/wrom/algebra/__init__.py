"""This package parses, evaluates, differentiates and decomposes expressions with NumPy alone."""
