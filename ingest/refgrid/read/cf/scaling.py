"""How a variable's stored numbers become physical values, and which of them are missing."""

import math
import re
from collections.abc import Sequence
from typing import Any

import netCDF4
import numpy as np
from numpy.typing import NDArray

from refgrid.core.arrays import Bools, Floats
from refgrid.model.options import ReadOptions
from refgrid.read.cf.dataset import Variable
from refgrid.read.decoding import (
    ANY_VALUE,
    FILL_NAMES,
    is_nodata,
    is_outside,
    to_physical,
    valid_range,
)

_NO_UNITS = ("", "1", "none", "n/a", "na", "-", "flag", "flags", "class", "unitless")


class Scaling:
    """The decoding of one variable. `options` supply or override what the file says."""

    def __init__(self, variable: Variable, options: ReadOptions | None = None) -> None:
        self._variable, attributes = variable, variable.attributes
        self._dtype = _stored_type(variable)
        self.scale = _decimal(attributes.numbers("scale_factor", "scalefactor"), 1.0) or 1.0
        self.offset = _decimal(attributes.numbers("add_offset"), 0.0)
        if "scalefactor" in attributes:
            self.offset = _decimal(attributes.numbers("offset"), self.offset)
        self._low, self._high = self._valid_range()
        self.fills = self._fills()

        flags = self._as_stored(attributes.numbers("flag_values")).tolist()
        self.is_bit_field = "flag_masks" in attributes and self._dtype.kind != "f"
        self.is_classes = not self.is_bit_field and self._are_classes(flags)
        self.class_names = self._class_names(flags) if self.is_classes else {}
        if self.is_bit_field or self.is_classes:
            self.scale, self.offset = 1.0, 0.0
        elif "flag_masks" not in attributes:
            self.fills += [flag for flag in flags if self._is_marker(flag)]
        if self.is_bit_field:
            # Producers add bits and forget the range; any pattern of bits has a meaning.
            self._low, self._high = -math.inf, math.inf

        self.units = None if self.is_bit_field or self.is_classes else variable.units or None
        if options is not None:
            self._override(options)
        self.single_precision = self._dtype == np.float32 and (self.scale, self.offset) == (1, 0)

    def read(self, index: Sequence[int | slice] = ()) -> Floats:
        """Physical values, with NaN where there is none."""
        stored, missing = self._read(index, self.fills)
        values = to_physical(stored, self.scale, self.offset)
        np.copyto(values, np.nan, where=missing)
        return values

    def read_coordinates(self, index: Sequence[int | slice] = ()) -> NDArray[np.floating[Any]]:
        """As `read`, but 32-bit floats stay so: they are smaller, and show their rounding."""
        if not self.single_precision:
            return self.read(index)
        stored, missing = self._read(index, self.fills)
        np.copyto(stored, np.nan, where=missing)
        return stored

    def read_axis(self) -> NDArray[np.floating[Any]]:
        """All values, whatever the valid range: on an axis that is often rounded, or stale."""
        stored = self._variable.read().view(self._dtype)
        values = stored if self.single_precision else to_physical(stored, self.scale, self.offset)
        return np.where(np.isin(stored, [fill for fill in self.fills if fill]), np.nan, values)

    def read_stored(self, index: Sequence[int | slice] = ()) -> tuple[NDArray[Any], Bools]:
        """The stored numbers, and where there is none. No bits set is a value, not a gap."""
        return self._read(index, [fill for fill in self.fills if fill])

    def _read(self, index: Sequence[int | slice], fills: list[float]) -> tuple[NDArray[Any], Bools]:
        stored = self._variable.read(index).view(self._dtype)
        missing = ~np.isfinite(stored)
        for fill in fills:
            missing |= is_nodata(stored, fill)
        if (self._low, self._high) != ANY_VALUE:
            missing |= is_outside(stored, (self._low, self._high))
        return stored, missing

    def _as_stored(self, numbers: NDArray[Any]) -> NDArray[Any]:
        """Under `_Unsigned`, attributes are written in the signed type too."""
        if self._dtype != self._variable.dtype and numbers.dtype.kind in "iu":
            return numbers.astype(self._dtype)
        return numbers

    def _fills(self) -> list[float]:
        attributes = self._variable.attributes
        fills = {
            x for name in FILL_NAMES for x in self._as_stored(attributes.numbers(name)).tolist()
        }
        has_default = self._dtype == self._variable.dtype and self._dtype.itemsize > 1
        if has_default and "_fillvalue" not in attributes and "flag_masks" not in attributes:
            fills.add(netCDF4.default_fillvals.get(self._dtype.str[1:], math.nan))
        fills.update(self._packed_fills(attributes.numbers("missing_value")))
        return sorted(fill for fill in fills if math.isfinite(fill))

    def _packed_fills(self, stated: NDArray[Any]) -> list[float]:
        """A float such as -999.0 on packed integers may be meant as a physical value."""
        if self._dtype.kind == "f" or stated.dtype.kind != "f":
            return []
        nines = [fill for fill in stated.tolist() if re.fullmatch(r"-999+(\.9+)?", f"{fill:g}")]
        stored = [(fill - self.offset) / self.scale for fill in nines]
        return [round(one) for one in stored if abs(one - round(one)) < 0.01]

    def _valid_range(self) -> tuple[float, float]:
        attributes = self._variable.attributes
        both = attributes.numbers("valid_range")
        ends = (both[:1], both[1:]) if len(both) == 2 else (
            attributes.numbers("valid_min"), attributes.numbers("valid_max")
        )  # fmt: skip
        low, high = (
            self._as_stored(end)[0].item() if len(end) else default
            for end, default in zip(ends, (-math.inf, math.inf), strict=True)
        )
        return valid_range(low, high, self._dtype, self.scale, self.offset)

    def _are_classes(self, flags: list[float]) -> bool:
        """Flag values are the classes of a flag variable, or else markers among measurements."""
        if not flags:
            return bool(self._variable.enumeration)
        if math.isfinite(self._low) and math.isfinite(self._high):
            return any(
                self._low <= flag <= self._high for flag in flags if flag not in self.fills
            ) and (self._is_plain() or all(self._low <= flag <= self._high for flag in flags))
        return self._is_plain() or (min(flags) in (0, 1) and len(flags) > 1)

    def _is_plain(self) -> bool:
        return (self.scale, self.offset) == (1, 0) and self._variable.units.lower() in _NO_UNITS

    def _is_marker(self, flag: float) -> bool:
        return flag != 0 and not math.isfinite(self._low + self._high)

    def _class_names(self, flags: list[float]) -> dict[int, str]:
        meanings = self._variable.attributes.text("flag_meanings")
        names = meanings.split()
        if len(names) != len(flags):
            names = [name.strip() for name in meanings.split(",")]
        named = zip(map(int, flags), names, strict=True) if len(names) == len(flags) else ()
        return dict(named) or {int(v): name for name, v in self._variable.enumeration.items()}

    def _override(self, options: ReadOptions) -> None:
        if options.nodata is not None:
            # A fill marks what was never written, and stays. Only a fill of 0 can hide real values.
            self.fills = [fill for fill in self.fills if fill] + [options.nodata]
        scale = self.scale if options.scale is None else options.scale
        offset = self.offset if options.offset is None else options.offset
        if (scale, offset) != (self.scale, self.offset):
            self.scale, self.offset, self.units = scale, offset, None


def _stored_type(variable: Variable) -> np.dtype[Any]:
    unsigned = variable.attributes.text("_unsigned").lower()
    kind = {("i", "true"): "u", ("u", "false"): "i"}.get((variable.dtype.kind, unsigned))
    return np.dtype(f"{kind}{variable.dtype.itemsize}") if kind else variable.dtype


def _decimal(numbers: NDArray[Any], default: float) -> float:
    """A 32-bit 0.01 means 0.01, not 0.00999999977."""
    return float(str(numbers[0])) if len(numbers) and np.isfinite(numbers[0]) else default
