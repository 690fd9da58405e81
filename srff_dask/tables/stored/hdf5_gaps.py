"""Data that an HDF5 dataset declares and does not have, which HDF5 reads as zeros."""

import os
from collections.abc import Iterator
from typing import Any

from srff_dask.errors import SrffError, tell
from srff_dask.tables.stored.zarr_gaps import count_chunks


def lies_on_disk(dataset: Any) -> bool:
    file = dataset.file
    return file.driver not in ("core", "fileobj") and os.path.isfile(file.filename)


def check_whole(dataset: Any, source: str, is_on_disk: bool) -> None:
    """Refuse parts that were never written, or tell of them if the writer gave them a value."""
    import h5py

    if dataset.is_virtual:
        check_sources(dataset, range(len(dataset)), source, is_on_disk)
        mapped = sum(_size(mapping.vspace, dataset) for mapping in dataset.virtual_sources())
        absent = "some of its values have no source file" if mapped < dataset.size else None
    elif dataset.chunks:
        n_chunks = count_chunks(dataset.shape, dataset.chunks)
        lack = n_chunks - dataset.id.get_num_chunks()
        absent = f"{lack:,} of its {n_chunks:,} chunks were never written" if lack > 0 else None
    else:
        is_empty = dataset.size and not (dataset.id.get_storage_size() or dataset.external)
        absent = "its values were never written" if is_empty else None
    if not absent:
        return
    if dataset.id.get_create_plist().fill_value_defined() != h5py.h5d.FILL_VALUE_USER_DEFINED:
        raise SrffError(
            f"{source}: {absent}, and would be read as zeros; write them, or cut the dataset to "
            "the rows that it has, or create it with fillvalue=0 if zeros are meant"
        )
    tell(f"{source}: {absent}; its fill value, {dataset.fillvalue}, stands for them")


def _size(space: Any, dataset: Any) -> int:
    return dataset.size if _is_unlimited(space) else space.get_select_npoints()


def _is_unlimited(space: Any) -> bool:
    import h5py

    is_regular = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    return is_regular and any(h5py.h5s.UNLIMITED in axes for axes in space.get_regular_hyperslab())


def check_sources(dataset: Any, rows: range, source: str, is_on_disk: bool) -> None:
    """The files from which a virtual dataset takes these rows must be there, and hold them."""
    for mapping in dataset.virtual_sources():
        if "%b" in mapping.file_name + mapping.dset_name:
            continue  # such a dataset ends where its files do
        if not _is_unlimited(mapping.vspace):
            bounds = mapping.vspace.get_select_bounds()
            if bounds is None or bounds[1][0] < rows.start or bounds[0][0] >= rows.stop:
                continue
        if mapping.file_name != "." and not is_on_disk:
            raise SrffError(
                f"{source} is a virtual dataset, whose source files can only be found beside a "
                "local file; download or unpack them all"
            )
        if fault := _fault(dataset, mapping):
            raise SrffError(
                f"{source} takes rows from {mapping.dset_name!r} in {mapping.file_name}, {fault}; "
                "put it back, or build the virtual dataset again without it"
            )


def _fault(dataset: Any, mapping: Any) -> str | None:
    import h5py

    if mapping.file_name == ".":
        return _lack(dataset.file.get(mapping.dset_name), mapping, dataset)
    for path in _places(mapping.file_name.replace("%%", "%"), dataset.file.filename):
        if os.path.isfile(path):
            try:
                with open_path(h5py, path) as file:
                    return _lack(file.get(mapping.dset_name), mapping, dataset)
            except OSError:
                return "which cannot be opened"
    return "which is missing"


def _lack(found: Any, mapping: Any, dataset: Any) -> str | None:
    import h5py

    if not isinstance(found, h5py.Dataset):
        return "which has no such dataset"
    if _is_unlimited(mapping.vspace):
        return None
    if mapping.src_space.get_select_type() == h5py.h5s.SEL_ALL:
        is_short = found.size < _size(mapping.vspace, dataset)
    else:
        last = mapping.src_space.get_select_bounds()[1]
        is_short = any(index >= size for index, size in zip(last, found.shape, strict=False))
    return "which is too short" if is_short else None


def _places(name: str, virtual_file: str) -> Iterator[str]:
    """Where HDF5 looks for a source file, in its order."""
    folder = os.path.dirname(os.path.abspath(virtual_file))
    if os.path.isabs(name):
        yield name
        name = os.path.basename(name)
    for prefix in filter(None, os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep)):
        yield os.path.join(prefix.replace("${ORIGIN}", folder), name)
    yield os.path.join(folder, name)
    yield name
    yield os.path.join(os.path.dirname(os.path.realpath(virtual_file)), name)


def open_path(h5py: Any, path: str) -> Any:
    try:
        return h5py.File(path, "r")
    except OSError:
        # The caller may hold the file open for writing, or its file system may lack locks.
        return h5py.File(path, "r", locking=False)
