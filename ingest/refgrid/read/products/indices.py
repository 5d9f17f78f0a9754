"""Spectral indices, as expressions over STAC's common names."""

from typing import NamedTuple


class Index(NamedTuple):
    formula: str
    description: str

    @property
    def terms(self) -> list[str]:
        """The common names in its formula, each once."""
        from refgrid.read.bandmath.parser import names, parse

        return list(dict.fromkeys(names(parse(self.formula))))


INDICES = {
    "ndvi": Index("(nir - red) / (nir + red)", "vegetation index"),
    "evi": Index(
        "2.5 * (nir - red) / (nir + 6 * red - 7.5 * blue + 1)", "enhanced vegetation index"
    ),
    "ndwi": Index("(green - nir) / (green + nir)", "water index, McFeeters'"),
    "nbr": Index("(nir - swir22) / (nir + swir22)", "burn ratio"),
}
