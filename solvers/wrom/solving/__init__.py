"""This package answers a job at full order."""
