"""This package reads VTK's legacy files, XML files, VTKHDF, and the files that list others."""
