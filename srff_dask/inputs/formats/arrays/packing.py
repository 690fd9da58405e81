"""The blocks of a stored array, with the values that its attributes give them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from srff_dask.inputs.parts import Part, Read
from srff_dask.tables.stored.packing import Packing, packing_of


def unpacked(part: Part, attrs: Mapping[str, Any], source: str, is_netcdf: bool = False) -> Part:
    if (packing := packing_of(part.dtype, attrs, source, is_netcdf)) is None:
        return part
    misread = (f"its {' and '.join(packing.applied)}",) if packing.applied else ()
    return replace(
        part, read=partial(_read, part.read, packing), dtype=packing.dtype, misread=misread
    )


def _read(read: Read, packing: Packing, *span: Any) -> np.ndarray:
    return packing.unpack(read(*span))
