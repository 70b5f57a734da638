"""Arrays [z, y, x] written to files by other programs' own writers."""

import h5py
import netCDF4
import numpy as np
import SimpleITK
import tifffile
from PIL import Image
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData, vtkRectilinearGrid
from vtkmodules.vtkIOLegacy import vtkDataSetWriter
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter, vtkXMLRectilinearGridWriter


def npy(path, data):
    with open(path, "wb") as file:
        np.save(file, data)


def npz(path, data, save=np.savez):
    with open(path, "wb") as file:
        save(file, x=np.arange(3), phase=data, time=0.5, title="run")


def hdf5(path, data, name="u", attrs=(), **options):
    with h5py.File(path, "a") as file:
        file.create_dataset(name, data=data, **options).attrs.update(attrs)


def netcdf(path, data, dims="z y x", form="NETCDF4", coords=(), attrs=(), **options):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, length in zip(dims.split(), data.shape, strict=True):
            file.createDimension(name, None if name == "time" else length)
        for name, (values, unit) in dict(coords).items():
            along = file.createVariable(name, values.dtype, name)
            along[:], along.units = values, unit
        variable = file.createVariable(
            "phase", options.pop("dtype", data.dtype), dims.split(), **options
        )
        variable.setncatts(dict(attrs))
        variable[:] = data


def ome(path, data, **metadata):
    tifffile.imwrite(path, data, ome=True, photometric="minisblack", metadata=metadata)


def page_by_page(path, data):
    for index, plane in enumerate(data):
        tifffile.imwrite(path, plane, append=True, compression="zlib" if index == 1 else None)


def pillow(path, data, form="tiff", **options):
    first, *others = map(Image.fromarray, data)
    first.save(path, form, save_all=True, append_images=others, **options)


def itk(path, data, compress=False, spacing=None, direction=None, is_vector=False):
    image = SimpleITK.GetImageFromArray(data, is_vector)
    image.SetSpacing(spacing or image.GetSpacing())
    image.SetDirection(direction or image.GetDirection())
    SimpleITK.WriteImage(image, str(path), compress)


def vtk_image(arrays, on_cells=False, spacing=(1, 1, 1)):
    image = vtkImageData()
    image.SetDimensions([n + on_cells for n in next(iter(arrays.values())).shape[2::-1]])
    image.SetSpacing(spacing)
    place = image.GetCellData() if on_cells else image.GetPointData()
    for number, (name, data) in enumerate(arrays.items()):
        array = numpy_to_vtk(data.reshape(np.prod(data.shape[:3]), -1), deep=True)
        array.SetName(name)
        array.GetRange(-1)  # which is then written too, as ParaView's files have it
        (place.AddArray if number else place.SetScalars)(array)
    return image


def vtk_rectilinear(data, coordinates):
    """On the points or the cells, whichever fit the coordinates along x, y and z."""
    grid = vtkRectilinearGrid()
    grid.SetDimensions([len(each) for each in coordinates])
    for letter, each in zip("XYZ", coordinates, strict=True):
        getattr(grid, f"Set{letter}Coordinates")(numpy_to_vtk(each, deep=True))
    place = grid.GetPointData() if data.size == grid.GetNumberOfPoints() else grid.GetCellData()
    place.SetScalars(numpy_to_vtk(data.ravel(), deep=True))
    return grid


def vtk(path, image, *settings):
    """`settings` name the writer's methods to call, without their Set."""
    xml = {".vti": vtkXMLImageDataWriter, ".vtr": vtkXMLRectilinearGridWriter}
    writer = xml.get(path.suffix, vtkDataSetWriter)()
    writer.SetInputData(image)
    writer.SetFileName(str(path))
    if path.suffix in xml:
        writer.SetBlockSize(1000)
    for setting in settings:
        (getattr(writer, f"Set{setting}", None) or getattr(writer, setting))()
    assert writer.Write()
