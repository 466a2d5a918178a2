"""This package keeps snapshots and bases in ADIOS2 BP5 files, readable on any rank count."""
