"""Writes small HDF-EOS files, laid out as those of MODIS and VIIRS are."""

import h5py
import numpy as np
from pyhdf.SD import SD, SDC

_TYPES = {
    "int8": SDC.INT8, "uint8": SDC.UINT8, "int16": SDC.INT16, "uint16": SDC.UINT16,
    "int32": SDC.INT32, "int64": SDC.INT32, "float32": SDC.FLOAT32, "float64": SDC.FLOAT64,
}  # fmt: skip
SINUSOIDAL = """UpperLeftPointMtrs=(700000.0,5700000.0)
LowerRightMtrs=(704000.0,5696000.0)
Projection=GCTP_SNSOID
ProjParams=(6371007.181000,0,0,0,0,0,0,0,0,0,0,0,0)
SphereCode=-1"""


def _objects(kind, fields):
    lists = {name: '","'.join(dimensions) for name, (dimensions, *_) in fields.items()}
    return "".join(
        f'OBJECT=Field\n{kind}="{name}"\nDimList=("{dimensions}")\nEND_OBJECT=Field\n'
        for name, dimensions in lists.items()
    )


def field(values, dtype="int16", dimensions=("YDim", "XDim"), size=4, **attributes):
    """One value stands for a square of it."""
    values = np.full((size, size), values) if np.ndim(values) == 0 else values
    return dimensions, np.array(values, dtype), attributes


def grid_metadata(grids, where=SINUSOIDAL):
    text = "GROUP=GridStructure\n"
    for name, fields in grids.items():
        dimensions, values, _ = next(iter(fields.values()))
        size = dict(zip(dimensions, values.shape, strict=True))
        text += f'GROUP=GRID\nGridName="{name}"\nXDim={size["XDim"]}\nYDim={size["YDim"]}\n'
        text += f"{where}\n{_objects('DataFieldName', fields)}END_GROUP=GRID\n"
    return text + "END_GROUP=GridStructure\nEND\n"


def write_hdf4(path, groups, structure="", **attributes):
    file = SD(str(path), SDC.WRITE | SDC.CREATE)
    attributes |= {"StructMetadata.0": structure} if structure else {}
    for name, value in attributes.items():
        setattr(file, name, value)
    for group, fields in groups.items():
        for name, (dimensions, values, own) in fields.items():
            array = file.create(name, _TYPES[values.dtype.name], values.shape)
            for axis, dimension in enumerate(dimensions):
                array.dim(axis).setname(f"{dimension}:{group}")
            array[:] = values
            for key, value in own.items():
                kind = SDC.CHAR8 if isinstance(value, str) else _TYPES[np.array(value).dtype.name]
                array.attr(key).set(kind, value)
            array.endaccess()
    file.end()
    return path


def write_tile(path, fields, where=SINUSOIDAL, more_grids=None, **attributes):
    grids = {"Grid": fields} | (more_grids or {})
    return write_hdf4(path, grids, grid_metadata(grids, where), **attributes)


def write_viirs_tile(path, fields, where=SINUSOIDAL, **attributes):
    with h5py.File(path, "w") as file:
        file.attrs.update({name: np.bytes_(text) for name, text in attributes.items()})
        structure = grid_metadata({"Grid": fields}, where.replace("GCTP", "HE5_GCTP"))
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.array(structure.encode(), "S32000")
        for name, (_, values, own) in fields.items():
            array = file.create_dataset(f"HDFEOS/GRIDS/Grid/Data Fields/{name}", data=values)
            array.attrs.update(
                {k: np.bytes_(v) if isinstance(v, str) else v for k, v in own.items()}
            )
    return path


def write_swath(path, lon, lat, fields, offset=2, increment=5, **attributes):
    """The tie points lie on "Rows" and "Columns"; "Lines" and "Pixels" are finer."""
    ties = {
        name: field(values, "float32", ("Rows", "Columns"), _FillValue=-999.0)
        for name, values in (("Longitude", lon), ("Latitude", lat))
    }
    maps = "".join(
        f'OBJECT=Map\nGeoDimension="{tie}"\nDataDimension="{fine}"\nOffset={offset}\n'
        f"Increment={increment}\nEND_OBJECT=Map\n"
        for tie, fine in (("Rows", "Lines"), ("Columns", "Pixels"))
    )
    structure = (
        f'GROUP=SWATH\nSwathName="Swath"\n{maps}{_objects("GeoFieldName", ties)}'
        f"{_objects('DataFieldName', fields)}END_GROUP=SWATH\n"
    )
    return write_hdf4(path, {"Swath": ties | fields}, structure, **attributes)
