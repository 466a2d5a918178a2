"""This package builds, reads and checks simplex meshes, which it holds as plain arrays."""
