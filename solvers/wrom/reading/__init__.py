"""This package turns a job's tables into the problem that they state."""
