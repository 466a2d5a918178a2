"""This package turns a job file's text into checked tables."""
