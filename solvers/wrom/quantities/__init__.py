"""This package gives the cost, norms and outputs of any expansion, full-order or reduced."""
