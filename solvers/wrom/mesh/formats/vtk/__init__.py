"""VTK's formats: legacy files, XML files, VTKHDF, and the files that list others."""
