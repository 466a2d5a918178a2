"""This package reads VTK's legacy files, XML files, VTKHDF, and the files that list others.

VTK itself is too large a dependency, and meshio refuses or misreads ordinary files of these kinds.
"""
