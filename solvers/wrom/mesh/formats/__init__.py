"""This package has a reader for each kind of mesh file. Each returns `MeshFileContents`."""
