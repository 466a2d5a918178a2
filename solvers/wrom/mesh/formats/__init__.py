"""One reader for each kind of mesh file. Each gives `MeshFileContents`."""
