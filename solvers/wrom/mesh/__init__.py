"""Simplex meshes as plain arrays: boxes, files, facets and points in cells."""
