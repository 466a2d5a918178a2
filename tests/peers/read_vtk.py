"""Reads fields with VTK, and prints them as JSON: read_vtk.py FILE...

For each instant: its time, the domain's size, and `state` as VTK interpolates it at two points.
"""

import json
import sys
from pathlib import Path
from xml.etree.ElementTree import parse

import vtk


def describe(time, grid):
    if grid.IsA("vtkMultiBlockDataSet"):
        grid = grid.GetBlock(0)
    height = grid.GetBounds()[5]
    points, probe = vtk.vtkPoints(), vtk.vtkProbeFilter()
    points.SetDataTypeToDouble()
    for x, y in ((0.37, 0.21), (2.11, 0.83)):
        points.InsertNextPoint(x, y, 0.4 * height)
    places = vtk.vtkPolyData()
    places.SetPoints(points)
    probe.SetInputData(places)
    probe.SetSourceData(grid)
    probe.Update()
    sizes = vtk.vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    functionals = sizes.GetOutput().GetCellData().GetArray("Volume" if height else "Area")
    state = probe.GetOutput().GetPointData().GetArray("state")
    size = sum(functionals.GetValue(k) for k in range(grid.GetNumberOfCells()))
    return [time, size, state.GetValue(0), state.GetValue(1)]


def unstructured(path):
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def instants(path):
    if path.suffix == ".vtu":
        return [describe(None, unstructured(path))]
    if path.suffix == ".pvd":  # its reader is ParaView's own
        listed = parse(path).iter("DataSet")
        return [
            describe(float(e.get("timestep")), unstructured(path.parent / e.get("file")))
            for e in listed
        ]
    reader = vtk.vtkXdmfReader() if path.suffix == ".xdmf" else vtk.vtkADIOS2VTXReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    found = []
    for time in reader.GetOutputInformation(0).Get(
        vtk.vtkStreamingDemandDrivenPipeline.TIME_STEPS()
    ):
        reader.UpdateTimeStep(time)
        found.append(describe(time, reader.GetOutputDataObject(0)))
    return found


readable = [
    name for name in sys.argv[1:] if hasattr(vtk, "vtkADIOS2VTXReader") or not name.endswith(".bp")
]
print(json.dumps({Path(name).name: instants(Path(name)) for name in readable}))
