"""Stored files as a time series for ParaView and VisIt. Each is described by what it holds."""

from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path

import h5py

from sifrk_mpi.output.header import field_names, grain_names, open_hdf5

_SERIES = """\
<?xml version="1.0" encoding="utf-8"?>
<!-- Written by sifrk-mpi. Open it with ParaView's "XDMF Reader". -->
<Xdmf Version="2.0">
 <Domain>
  <Grid Name="series" GridType="Collection" CollectionType="Temporal">
{steps}  </Grid>
 </Domain>
</Xdmf>
"""
_STEP = """\
   <Grid Name="u" GridType="Uniform">
    <Time Value="{time!r}"/>
    <Topology TopologyType="3DCoRectMesh" Dimensions="{corners}"/>
    <Geometry GeometryType="ORIGIN_DXDYDZ">
     <DataItem Dimensions="3" NumberType="Float" Precision="8" Format="XML">{origin}</DataItem>
     <DataItem Dimensions="3" NumberType="Float" Precision="8" Format="XML">{spacing}</DataItem>
    </Geometry>
{attributes}   </Grid>
"""
_ATTRIBUTE = """\
    <Attribute Name="{name}" AttributeType="Scalar" Center="Cell">
{item}    </Attribute>
"""
_DATASET = """\
     <DataItem Dimensions="{shape}" NumberType="Float" Precision="{itemsize}" Format="HDF"
      >{source}</DataItem>
"""
_MEMBER = """\
     <DataItem ItemType="HyperSlab" Dimensions="{cells}" NumberType="Float" Precision="{itemsize}">
     <DataItem Dimensions="3 {rank}" NumberType="Int" Format="XML">{selection}</DataItem>
{family}     </DataItem>
"""


def series_text(steps: Iterable[str]) -> str:
    return _SERIES.format(steps="".join(steps))


def step_text(path: Path) -> str:
    """A file in a subfolder of the series'. A 1D or 2D grid becomes a layer one cell thick."""
    with open_hdf5(path) as file:
        points, lower, spacing = (file.attrs[k].tolist() for k in ("points", "lower", "spacing"))
        missing, thickness = 3 - len(points), min(spacing)
        cells = [*points, *[1] * missing][::-1]
        attributes = (
            _ATTRIBUTE.format(name=escape(label), item=item)
            for name in field_names(file) + grain_names(file)
            for label, item in _items(path, name, file[name], len(points), _words(cells))
        )
        return _STEP.format(
            time=float(file.attrs["time"]),
            corners=_words(count + 1 for count in cells),
            origin=_words([*lower, *[-thickness / 2] * missing][::-1]),
            spacing=_words([*spacing, *[thickness] * missing][::-1]),
            attributes="".join(attributes),
        )


def _items(
    path: Path, name: str, dataset: h5py.Dataset, axes: int, cells: str
) -> Iterator[tuple[str, str]]:
    """The name and the data of a field, or of each member of a family."""
    source, itemsize = escape(f"{path.parent.name}/{path.name}:/{name}"), dataset.dtype.itemsize
    if dataset.ndim == axes:
        yield name, _DATASET.format(shape=cells, itemsize=itemsize, source=source)
        return
    family = _DATASET.format(shape=_words(dataset.shape), itemsize=itemsize, source=source)
    members, *shape = dataset.shape
    for member in range(members):
        start, stride, count = [member, *[0] * axes], [1] * (axes + 1), [1, *shape]
        selection = _words([*start, *stride, *count])
        item = _MEMBER.format(
            cells=cells, itemsize=itemsize, rank=axes + 1, selection=selection, family=family
        )
        yield f"{name}[{member + 1}]", item


def _words(values: Iterable[float]) -> str:
    return " ".join(map(str, values))
