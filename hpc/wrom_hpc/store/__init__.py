"""Snapshots and bases in ADIOS2 BP5 files, readable on any number of ranks."""
