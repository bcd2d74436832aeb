"""Writing a result to a netCDF file, whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

from mcjax._core.validation import require_one_result
from mcjax._results.storage import arviz_export
from mcjax._results.storage.seal import seal_of

ENGINE = "h5netcdf"


def netcdf_library(user: str) -> Any:
    """xarray, once it is known to be able to read and write files."""
    try:
        import h5netcdf  # noqa: F401
        import h5py  # noqa: F401
        import xarray
    except ImportError as error:
        raise ImportError(
            f'{user} needs xarray and h5netcdf. In a clone of mcjax, run: pip install ".[arviz]"'
        ) from error
    return xarray


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, not {type(path).__name__}.")
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"path must name a file, but {path} is a folder.")
    return path


def save(samples: Any, path: Any, others: Mapping[str, Any] = MappingProxyType({})) -> None:
    """With any `others` as further groups."""
    require_one_result("save", samples)
    xarray, path = netcdf_library("save"), as_path(path).resolve()  # a link stays a link
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {path.parent}.")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise PermissionError(f"Cannot save to {path}: it is read-only, or no ordinary file.")
    groups, attributes = arviz_export.as_groups(samples)
    tree = xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attributes), **groups, **others})
    # Beside its destination, because only a rename within one file system is atomic.
    draft = path.with_name(f".mcjax-{secrets.token_hex(8)}.part")
    try:
        # Python writes the bytes, since HDF5 does not survive a full disk.
        with draft.open("xb") as file:
            file.write(content := tree.to_netcdf(engine=ENGINE))
            file.write(seal_of(content))
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
