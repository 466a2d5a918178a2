"""What the tests of mesh files share: measures of a mesh, and the inputs that once failed."""

import numpy as np
import pytest

from support import FIXTURES
from wrom import FullOrderModel
from wrom.mesh.mesh import simplex_measures
from wrom.mesh.subdivision import Subdivision
from wrom.mesh.tags import find_key

FAULTS = FIXTURES / "misread"


def solved(fault, *overrides):
    model = FullOrderModel(FAULTS / fault / "job.toml", list(overrides))
    return model.solve([1] if "mu" in (FAULTS / fault / "job.toml").read_text() else []).values


def refined_uniformly(mesh):
    """Halve every edge."""
    whole = Subdivision.of(mesh)
    return whole.bisect(np.ones(len(whole.edges), dtype=bool)).mesh()


def facet_area(mesh, tag=None):
    """Return the size of a tag's facets, or of the whole boundary."""
    rows = mesh.exterior
    if tag is not None:
        rows = mesh.find_facets(mesh.facet_tags[find_key(tag, mesh.facet_tags)])
    return simplex_measures(mesh.points[mesh.facets[0].vertices[rows]]).sum()


def cell_volume(mesh, tag):
    return mesh.volumes[np.unique(mesh.cell_tags[find_key(tag, mesh.cell_tags)])].sum()


def assert_fills(mesh, volume, boundary):
    """Check the mesh's size. A face that is split in two ways would count as boundary."""
    assert (mesh.volumes.sum(), facet_area(mesh)) == pytest.approx((volume, boundary))
    assert not any("touch" in each or "folded" in each for each in mesh.remarks)
