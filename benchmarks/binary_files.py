"""Time `read_table` on ten million vectors, against the library that loads the file's arrays.

ci/with-firedrake python benchmarks/binary_files.py [FORMAT...]
"""

import sys
import tempfile
import timeit
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from scipy.io import loadmat, netcdf_file, savemat
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOXML import vtkXMLImageDataReader, vtkXMLImageDataWriter

import nsctrl

ROWS, COLUMNS = 2_500, 4_000


def write_hdf5(path, arrays, **options):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, **options)


def load_hdf5(path):
    with h5py.File(path) as file:
        return [values[()] for values in file.values()]


def write_netcdf(path, arrays):
    with netcdf_file(path, "w") as file:
        file.createDimension("row", ROWS)
        file.createDimension("column", COLUMNS)
        for name, values in arrays.items():
            file.createVariable(name, "d", ("row", "column"))[:] = values


def load_netcdf(path):
    with netcdf_file(path, mmap=False) as file:
        return [variable.data for variable in file.variables.values()]


def write_vtk(path, arrays):
    image, writer = vtkImageData(), vtkXMLImageDataWriter()
    image.SetDimensions(COLUMNS, ROWS, 1)
    velocity = numpy_to_vtk(np.stack([arrays["u"], arrays["v"]], -1).reshape(-1, 2), deep=True)
    velocity.SetName("velocity")
    image.GetPointData().AddArray(velocity)
    writer.SetInputData(image)
    writer.SetFileName(str(path))
    writer.Write()


def load_vtk(path):
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(path))
    reader.Update()


# How each is written and loaded. MATLAB and VTK compress unless they are told not to.
FORMATS = {
    "matlab.mat": (lambda path, arrays: savemat(path, arrays, do_compression=True), loadmat),
    "vtk.vti": (write_vtk, load_vtk),
    "gzip.h5": (lambda path, arrays: write_hdf5(path, arrays, compression="gzip"), load_hdf5),
    "plain.h5": (write_hdf5, load_hdf5),
    "classic.nc": (write_netcdf, load_netcdf),
    "plain.npz": (lambda path, arrays: np.savez(path, **arrays), lambda path: dict(np.load(path))),
}


def main(names):
    x, y = np.meshgrid(np.arange(COLUMNS) * 1e-4, np.arange(ROWS) * 1e-4)
    u, v = np.random.default_rng(0).normal(size=(2, ROWS, COLUMNS))
    print("| file | library | with noise | ratio | without | ratio |")
    for name in names or FORMATS:
        write, load = FORMATS[name]
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, name), {"x": x, "y": y, "u": u, "v": v})
            reads = [partial(load, path)]
            reads += [partial(nsctrl.read_table, path, noise=noise) for noise in (0.1, None)]
            theirs, *ours = (min(timeit.repeat(read, repeat=3, number=1)) for read in reads)
        figures = " | ".join(f"{own:.2f} s | {own / theirs:.1f}" for own in ours)
        print(f"| {name} | {theirs:.2f} s | {figures} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
