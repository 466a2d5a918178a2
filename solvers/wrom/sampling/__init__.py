"""This package holds parameter distributions, sampling rules and tables of parameters."""
