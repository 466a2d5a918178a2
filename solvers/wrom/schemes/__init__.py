"""This package holds the ways to discretise a problem, each with its own peculiarities."""
