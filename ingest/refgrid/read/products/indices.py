"""Spectral indices, as expressions over STAC's common names."""

from typing import NamedTuple


class Index(NamedTuple):
    formula: str
    description: str


INDICES = {
    "ndvi": Index("(nir - red) / (nir + red)", "vegetation index"),
    "evi": Index(
        "2.5 * (nir - red) / (nir + 6 * red - 7.5 * blue + 1)", "enhanced vegetation index"
    ),
    "ndwi": Index("(green - nir) / (green + nir)", "water index, McFeeters'"),
    "nbr": Index("(nir - swir22) / (nir + swir22)", "burn ratio"),
}
