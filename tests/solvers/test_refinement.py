"""What a mesh holds must stay what it was, through refinement and through its file."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from wrom.accuracy.stretching import stretched
from wrom.mesh.box import box_mesh
from wrom.mesh.files import read_mesh
from wrom.mesh.formats.gmsh_text import gmsh_text
from wrom.mesh.mesh import simplex_measures
from wrom.mesh.true_shape import TrueShape


def tagged_box(d):
    """Tags overlap, have names that Gmsh lacks numbers for, and lie inside the domain."""
    mesh = box_mesh([[0] * d, [1] * d], [4, 2, 2][:d])
    centres, facets = mesh.points[mesh.cells].mean(axis=1), mesh.facets[0].vertices
    x = mesh.points[facets, 0]
    return replace(
        mesh,
        cell_tags={
            "7": np.flatnonzero(centres[:, 0] < 0.5),
            "top part": np.flatnonzero(centres[:, 1] > 0.5),
        },
        facet_tags={"0": facets[(x == 0).all(axis=1)], "7": facets[(x == 0.75).all(axis=1)]},
        fields={"flow": mesh.points[:, ::-1] * 2, "kink": abs(mesh.points[:, :1] - 0.25)},
    )


def refined(d, *, fields=True):
    """Random errors and directions make edges split and, without fields, swap."""
    mesh, random = tagged_box(d), np.random.default_rng(d)
    mesh = mesh if fields else replace(mesh, fields={})
    for _ in range(3):
        slopes = random.normal(size=(len(mesh.cells), d, d))
        rounds = stretched(mesh, random.random(len(slopes)), slopes @ slopes.mT, TrueShape())
        mesh = [*islice(rounds, 3)][-1][0].mesh()
    return mesh


@pytest.mark.parametrize(("d", "fields"), [(2, True), (2, False), (3, True)])
def test_tags_and_fields_follow(d, fields):
    coarse, mesh = tagged_box(d), refined(d, fields=fields)
    assert len(mesh.cells) > 3 * len(coarse.cells) and mesh.volumes.sum() == pytest.approx(1)
    outside = mesh.points[mesh.facets[0].vertices[mesh.exterior]]
    assert simplex_measures(outside).sum() == pytest.approx(2 * d)  # so no node hangs
    centres = mesh.points[mesh.cells].mean(axis=1)
    assert set(mesh.cell_tags["7"]) == set(np.flatnonzero(centres[:, 0] < 0.5))
    assert set(mesh.cell_tags["top part"]) == set(np.flatnonzero(centres[:, 1] > 0.5))
    for tag, x in (("0", 0), ("7", 0.75)):
        corners = mesh.points[mesh.facet_tags[tag]]
        assert (corners[:, :, 0] == x).all() and simplex_measures(corners).sum() == pytest.approx(1)
    if fields:
        assert mesh.fields["flow"] == pytest.approx(mesh.points[:, ::-1] * 2)
        assert mesh.fields["kink"][mesh.cells].mean(axis=1) == pytest.approx(
            abs(centres[:, :1] - 0.25)
        )
    given, first = (each.points[np.argsort(each.input_vertices)] for each in (coarse, mesh))
    assert np.array_equal(first[: len(given)], given)


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 3])
def test_its_file_reads_back_as_the_same_mesh_and_opens_elsewhere(tmp_path, d):
    import meshio

    mesh, path = refined(d), tmp_path / "mesh.msh"
    path.write_text(gmsh_text(mesh))
    back = read_mesh(path)
    assert back.digest() == mesh.digest()
    for tag, cells in mesh.cell_tags.items():
        assert set(back.cell_tags[tag]) == set(cells)
    for tag, facets in mesh.facet_tags.items():
        assert np.array_equal(back.find_facets(back.facet_tags[tag]), mesh.find_facets(facets))
    assert np.array_equal(back.fields["flow"][:, :d], mesh.fields["flow"])
    assert len(meshio.read(path, "gmsh").points) == len(mesh.points)
