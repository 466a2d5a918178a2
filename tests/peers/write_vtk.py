"""Has VTK save a 2 by 1 (by 1) box in every way that it can: write_vtk.py FOLDER

The point data `flow` are (x + y, y, z), and the cell data `zone` are 1 where x < 1 and else 2.
Other arrays are only in the way. A name's first word says what the file is a case of.
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
import vtk
from vtk.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtk.util.vtkAlgorithm import VTKPythonAlgorithmBase

folder = Path(sys.argv[1])


def run(algorithm, data=None, **settings):
    if data is not None:
        algorithm.SetInputDataObject(data)
    for name, value in settings.items():
        getattr(algorithm, f"Set{name}")(value)
    algorithm.Update()
    return algorithm.GetOutputDataObject(0)


def save(writer, name, data, **settings):
    writer.SetInputDataObject(data)
    for key, value in (settings | {"FileName": str(folder / name)}).items():
        getattr(writer, f"Set{key}")(value)
    assert writer.Write() != 0


def named(name, values):
    array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    return array


def places(grid):
    points = np.array([grid.GetPoint(k) for k in range(grid.GetNumberOfPoints())])
    return points, vtk_to_numpy(run(vtk.vtkCellCenters(), grid).GetPoints().GetData())


def with_data(grid, *, clutter=True):
    points, centres = places(grid)
    flow = named("flow", points + points[:, [1]] * [1, 0, 0])
    grid.GetPointData().SetVectors(flow)
    grid.GetCellData().SetScalars(named("zone", 1 + (centres[:, 0] > 1).astype(np.int16)))
    if not clutter:
        return grid
    flow.SetComponentName(1, "across")
    flow.GetRange(-1)  # which leaves metadata
    table, words, bits = vtk.vtkLookupTable(), vtk.vtkStringArray(), vtk.vtkBitArray()
    table.Build()
    grid.GetCellData().GetScalars().SetLookupTable(table)
    words.SetName("words")
    bits.SetName("left")
    for k, point in enumerate(points):
        words.InsertNextValue("a b" * 30 * (k % 3))
        bits.InsertNextValue(int(point[0] < 1))
    on_points = grid.GetPointData()
    for array in (words, bits):
        on_points.AddArray(array)
    on_points.SetScalars(named("colour", np.full((len(points), 3), 10, np.uint8)))
    on_points.SetNormals(named("normal", points.astype(np.float32)))
    on_points.SetTCoords(named("texture", points[:, :2]))
    on_points.SetTensors(named("stress", np.tile(points, 3)))
    on_points.SetGlobalIds(named("ids", np.arange(len(points))))
    for array in (named("TIME", [0.5]), named("empty", np.empty(0, np.int8)), words):
        grid.GetFieldData().AddArray(array)
    return grid


def image(d):
    grid = vtk.vtkImageData()
    grid.SetExtent(2, 6, 0, 4, 0, 2 * (d - 2))
    grid.SetOrigin(-1, 0, 0)
    grid.SetSpacing(0.5, 0.25, 0.5)
    return grid


def rectilinear(d):
    grid = vtk.vtkRectilinearGrid()
    grid.SetDimensions(4, 3, d - 1)
    grid.SetXCoordinates(named("x", [0, 0.3, 1, 2]))
    grid.SetYCoordinates(named("y", [0, 0.6, 1]))
    grid.SetZCoordinates(named("z", [0.0, 1][: d - 1]))
    return grid


def unstructured(*grids, merge=False):
    append = vtk.vtkAppendFilter()
    for grid in grids:
        append.AddInputData(grid)
    return run(append, MergePoints=merge)


def of_type(kind, order=2):
    source = vtk.vtkCellTypeSource()
    source.SetBlocksDimensions(2, 1, 1)
    grid = run(source, CellType=kind, CellOrder=order, OutputPrecision=1)
    grid.GetPointData().Initialize()
    return grid


def polydata():
    """Its left half is a strip, and its right half a quadrilateral, with a line and a vertex."""
    data, points = vtk.vtkPolyData(), vtk.vtkPoints()
    for x, y in product((0, 1, 2), (0, 1)):
        points.InsertNextPoint(x, y, 0)
    data.SetPoints(points)
    lists = {"Verts": [5], "Lines": [4, 5, 3], "Polys": [2, 4, 5, 3], "Strips": [0, 1, 2, 3]}
    for kind, nodes in lists.items():
        cells = vtk.vtkCellArray()
        cells.InsertNextCell(len(nodes), nodes)
        getattr(data, f"Set{kind}")(cells)
    return data


def datasets(d):
    yield "vti", image(d)
    yield "vtr", rectilinear(d)
    yield "vts", run(vtk.vtkRectilinearGridToPointSet(), rectilinear(d))
    yield "vtu", unstructured(image(d))  # pixels or voxels
    if d == 2:
        yield "vtp", polydata()


WRITERS = {
    "vti": "ImageData", "vtr": "RectilinearGrid", "vts": "StructuredGrid",
    "vtu": "UnstructuredGrid", "vtp": "PolyData",
}  # fmt: skip
for d in (2, 3):
    for suffix, grid in datasets(d):
        with_data(grid)
        save(getattr(vtk, f"vtkXML{WRITERS[suffix]}Writer")(), f"xml-{d}.{suffix}", grid)
        for version, mode in product((42, 51), (1, 2)):
            name = f"legacy-{d}-{suffix}-{version}-{mode}.vtk"
            save(vtk.vtkDataSetWriter(), name, grid, FileVersion=version, FileType=mode)
    for suffix, grid in datasets(d):
        if suffix in ("vtu", "vtp"):
            save(vtk.vtkHDFWriter(), f"hdf-{d}-{suffix}.vtkhdf", with_data(grid, clutter=False))

turned = image(2)
turned.SetExtent(0, 2, 0, 4, 0, 0)
turned.SetOrigin(2, 0, 0)
turned.SetSpacing(0.5, 0.5, 1)
turned.SetDirectionMatrix(0, -1, 0, 1, 0, 0, 0, 0, 1)
save(vtk.vtkXMLImageDataWriter(), "xml-turned.vti", with_data(turned))

grid = with_data(of_type(vtk.VTK_TETRA))
encodings = product(((1, 0), (2, 0), (2, 1)), range(4), (32, 64), (0, 1))
for (mode, encoded), compressor, header, order in [((0, 0), 0, 32, 1), *encodings]:
    save(
        vtk.vtkXMLUnstructuredGridWriter(),
        f"encoding-{mode}{encoded}-{compressor}-{header}-{order}.vtu", grid, DataMode=mode,
        EncodeAppendedData=encoded, CompressorType=compressor, HeaderType=header, ByteOrder=order,
        BlockSize=128,
    )  # fmt: skip

for kind in (5, 9, 10, 12, 13, 14, *range(22, 30), *range(69, 74), *range(76, 81)):
    grid = with_data(of_type(kind, order=3), clutter=False)
    save(vtk.vtkXMLUnstructuredGridWriter(), f"cells-{kind}.vtu", grid)
    save(vtk.vtkDataSetWriter(), f"cells-{kind}.vtk", grid, FileVersion=42)
save(vtk.vtkXMLUnstructuredGridWriter(), "polyhedra.vtu", of_type(vtk.VTK_POLYHEDRON))
save(vtk.vtkDataSetWriter(), "polyhedra.vtk", of_type(vtk.VTK_POLYHEDRON))

for d in (2, 3):
    for suffix, grid in datasets(d):
        if suffix == "vtp":
            continue
        writer = getattr(vtk, f"vtkXMLP{WRITERS[suffix]}Writer")()
        source = vtk.vtkTrivialProducer()
        source.SetOutput(with_data(grid, clutter=False))
        if suffix == "vtu":
            cut = vtk.vtkExtractUnstructuredGridPiece()
        else:
            cut = {"vti": vtk.vtkExtractVOI, "vts": vtk.vtkExtractGrid}.get(
                suffix, vtk.vtkExtractRectilinearGrid
            )()
            cut.SetVOI(*grid.GetExtent())
        cut.SetInputConnection(source.GetOutputPort())
        writer.SetInputConnection(cut.GetOutputPort())
        writer.SetFileName(str(folder / f"parallel-{d}.p{suffix}"))
        writer.SetNumberOfPieces(3)
        writer.SetEndPiece(2)
        writer.SetGhostLevel(1)
        writer.SetUseSubdirectory(True)
        writer.Write()

for d in (2, 3):
    cells = with_data(unstructured(rectilinear(d)), clutter=False)
    apart = run(vtk.vtkShrinkFilter(), cells, ShrinkFactor=1)
    save(vtk.vtkXMLUnstructuredGridWriter(), f"discontinuous-{d}.vtu", apart)


def blocks(**members):
    whole = vtk.vtkMultiBlockDataSet()
    for k, (name, member) in enumerate(members.items()):
        whole.SetBlock(k, member)
        whole.GetMetaData(k).Set(vtk.vtkCompositeDataSet.NAME(), name)
    return whole


def part(first, last):
    cut = vtk.vtkExtractVOI()
    cut.SetVOI(first, last, 0, 4, 0, 2)
    return unstructured(run(cut, with_data(image(3), clutter=False)))


def patch(index):
    surface = run(vtk.vtkGeometryFilter(), part(index, index))
    vtk_to_numpy(surface.GetPointData().GetArray("flow"))[:] = 0  # a patch has values of its own
    return surface


boundary = blocks(inlet=patch(2), outlet=patch(6), unused=None)
whole = blocks(boundary=boundary, fluid=part(2, 4), solid=part(4, 6))
save(vtk.vtkXMLMultiBlockDataWriter(), "blocks-3.vtm", whole)
halves = vtk.vtkPartitionedDataSet()
for k in (0, 1):
    halves.SetPartition(k, part(2 + 2 * k, 4 + 2 * k))
save(vtk.vtkXMLPartitionedDataSetWriter(), "blocks-3.vtpd", halves)
save(vtk.vtkHDFWriter(), "hdf-3-parts.vtkhdf", halves)


class Series(VTKPythonAlgorithmBase):
    """Gives a smaller mesh at first, and the box at the last instant."""

    def __init__(self):
        super().__init__(nInputPorts=0, nOutputPorts=1, outputType="vtkUnstructuredGrid")

    def RequestInformation(self, request, inputs, outputs):
        pipeline, information = (
            vtk.vtkStreamingDemandDrivenPipeline,
            outputs.GetInformationObject(0),
        )
        information.Set(pipeline.TIME_STEPS(), [0.0, 1.0, 2.0], 3)
        information.Set(pipeline.TIME_RANGE(), [0.0, 2.0], 2)
        return 1

    def RequestData(self, request, inputs, outputs):
        key = vtk.vtkStreamingDemandDrivenPipeline.UPDATE_TIME_STEP()
        time = int(outputs.GetInformationObject(0).Get(key))
        vtk.vtkUnstructuredGrid.GetData(outputs).DeepCopy(part(2, 4 + time))
        return 1


series, writer = Series(), vtk.vtkHDFWriter()
writer.SetInputConnection(series.GetOutputPort())
writer.SetFileName(str(folder / "hdf-3-series.vtkhdf"))
writer.SetWriteAllTimeSteps(True)
writer.Write()
