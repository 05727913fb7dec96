"""A fit as one NetCDF file.

The root holds the format version, the model as JSON and the provenance, as attributes. Groups
hold the rest, and `members/LABEL` repeats the layout for an ensemble's members. The root also has
ArviZ's pointwise groups, which loading ignores. Format 1 lacked those, and kept the sampler's
statistics by region as `sample_stats`, where ArviZ expects one value a draw.
"""

import json
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.fitted import Fitted
from bayesepi.errors import InputError
from bayesepi.files import PathLike, whole_file
from bayesepi.inference.precision import is_rounded
from bayesepi.models.registry import check_loadable, from_json
from bayesepi.results.groups import per_draw, saved_groups

Kind = TypeVar("Kind", bound=Fitted)
FORMAT_VERSION = 2
# The group of each attribute of a fit.
_GROUPS = {name: name for name in ("posterior", "convergence", "point", "counts")}
_GROUPS["sample_stats"] = "sample_stats_by_region"
# The attribute of a member's posterior that lists the variables which are stored in the ensemble's.
_IN_ENSEMBLE = "in_ensemble"
# The group of the posterior's other coordinates, such as populations, on which ArviZ 1 stumbles.
_COORDINATES = "posterior_coordinates"
_LARGE_BYTES = 2**27
_COMPRESSED_FROM_BYTES = 2**16
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def save(fit: Fitted, path: PathLike) -> None:
    """Write the file whole, or leave an earlier one as it was."""
    tree, encoding = _tree_of(fit)
    write_netcdf(tree, path, encoding)


def file_contents(fit: Fitted) -> bytes | None:
    """Return the bytes that `save` would write, or None if they are too many to hold twice."""
    if sum(single.posterior.nbytes for single in fit.singles) > _LARGE_BYTES / 2:
        return None
    tree, encoding = _tree_of(fit)
    return bytes(tree.to_netcdf(engine="h5netcdf", encoding=encoding))


def _tree_of(fit: Fitted) -> tuple[xr.DataTree, dict[str, Any]]:
    """Return the file's groups, and how each group's arrays are to be stored."""
    check_loadable(fit.model)
    nodes = _nodes(fit, "") | {"/sample_stats": per_draw(fit.sample_stats).drop_encoding()}
    # A fit that was loaded without its simulator cannot replicate, but can be saved again.
    with suppress(InputError), np.errstate(all="ignore"):
        nodes |= {f"/{name}": group.drop_encoding() for name, group in saved_groups(fit).items()}
    tree = xr.DataTree.from_dict(nodes)
    tree.attrs["format_version"] = FORMAT_VERSION
    encoding = {
        node.path: {
            name: _encoding(values.values)
            for name, values in node.data_vars.items()
            if values.dtype.kind in "fiu" and values.ndim
        }
        for node in tree.subtree
    }
    return tree, encoding


def _encoding(values: Array) -> dict[str, Any]:
    """Return how to store one array. A checksum turns a damaged block into an error."""
    encoding: dict[str, Any] = {"fletcher32": True}
    # Compressing takes time, and gains little on floats at full precision.
    if values.nbytes > _COMPRESSED_FROM_BYTES and is_rounded(values):
        encoding |= {"zlib": True, "complevel": 1, "shuffle": True}
        if values.nbytes < _LARGE_BYTES:
            encoding["chunksizes"] = (1, *values.shape[1:]) if values.ndim > 1 else values.shape
    return encoding


def write_netcdf(data: xr.Dataset | xr.DataTree, path: PathLike, encoding: Any = None) -> None:
    """On a full disk HDF5 crashes the process, so it writes only large files itself, given room."""
    with whole_file(path) as draft:
        if _LARGE_BYTES < data.nbytes < shutil.disk_usage(draft.parent).free / 2:
            data.to_netcdf(draft, engine="h5netcdf", encoding=encoding)
        else:
            draft.write_bytes(data.to_netcdf(engine="h5netcdf", encoding=encoding))


def _stored_names(signals: list[str]) -> dict[str, str]:
    return {name: f"counts_{index}" if index else "counts" for index, name in enumerate(signals)}


def _nodes(fit: Fitted, root: str) -> dict[str, xr.Dataset]:
    """Return the datasets to save for a fit and its members, by their paths under `root`.

    A member's draws are not stored twice. If the ensemble's posterior has them all, the member
    keeps only their dimensions and coordinates.
    """
    signals = list(map(str, fit.counts.data_vars))
    attrs = fit.provenance | {"signal": fit.signal, "signals": json.dumps(signals)}
    nodes = {root or "/": xr.Dataset(attrs=attrs)}
    nodes |= {f"{root}/{group}": getattr(fit, k).drop_encoding() for k, group in _GROUPS.items()}
    # A signal's name is the user's text, which NetCDF may not allow as a variable's.
    nodes[f"{root}/counts"] = nodes[f"{root}/counts"].rename(_stored_names(signals))
    posterior = nodes[f"{root}/posterior"]
    nodes[f"{root}/posterior"] = posterior.reset_coords(drop=True)
    nodes[f"{root}/{_COORDINATES}"] = posterior[
        list(posterior.coords.keys() - posterior.dims)
    ].reset_coords()
    for label, member in fit.members.items():
        nodes |= _nodes(member, node := f"{root}/members/{label}")
        draws = nodes[f"{node}/posterior"]
        if member.regions == fit.regions and all(f"{label}_{k}" in fit.posterior for k in draws):
            dims = json.dumps({name: values.dims for name, values in draws.items()})
            nodes[f"{node}/posterior"] = xr.Dataset(
                None, draws.coords, draws.attrs | {_IN_ENSEMBLE: dims}
            )
    return nodes


def is_netcdf(path: PathLike) -> bool:
    """Whether a file is named or starts as a saved fit does."""
    file = Path(path)
    if file.suffix.lower() == ".nc":
        return True
    try:
        with file.open("rb") as stream:
            return file.is_file() and stream.read(len(_SIGNATURE)) == _SIGNATURE
    except OSError:
        return False


def load(path: PathLike, make: type[Kind]) -> Kind:
    """Read the whole file into memory, and close it."""
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such file. Check the path.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            _check_version(tree.attrs)
            return _fit_at(tree.load(), make)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path}: the saved fit is cut short, damaged or not a NetCDF file ({error}). "
            "Copy it again, or refit the model."
        ) from error


def _check_version(attrs: dict[Any, Any]) -> None:
    """Refuse a file whose root attributes are not those of a fit, or are of a newer format."""
    if "format_version" not in attrs or "fingerprint" not in attrs:
        raise InputError(
            "this NetCDF file is not a saved fit. Give a file that Fit.save or "
            "'bayesepi forecast' wrote."
        )
    if (version := int(attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"the fit was saved in format {version} by a newer bayesepi, and this release reads "
            f"up to format {FORMAT_VERSION}. Upgrade bayesepi to open it."
        )


def _fit_at(node: Any, make: type[Kind]) -> Kind:
    """Rebuild the fit that is stored at a node of the file, with its members, by calling `make`.

    Raises `ValueError` if the counts do not match the stored fingerprint.
    """
    stored = _GROUPS if node.root.attrs["format_version"] > 1 else {name: name for name in _GROUPS}
    groups = {name: node[group].to_dataset().drop_encoding() for name, group in stored.items()}
    for name, dims in json.loads(groups["posterior"].attrs.pop(_IN_ENSEMBLE, "{}")).items():
        draws = node.root["posterior"][f"{node.name}_{name}"]
        groups["posterior"][name] = (dims, draws.values, draws.attrs)
    if _COORDINATES in node.children:
        others = node[_COORDINATES].to_dataset().drop_encoding()
        groups["posterior"] = groups["posterior"].assign_coords(
            {k: others[k].variable for k in others}
        )
    for name, group in groups.items():
        if "region" in group.coords:
            groups[name] = group.assign_coords(region=group["region"].values.astype(object))
    names = _stored_names(json.loads(node.attrs.get("signals", "[]")) or [node.attrs["signal"]])
    counts = groups["counts"][list(names.values())]
    groups["counts"] = counts.rename({key: signal for signal, key in names.items()})
    model = from_json(node.attrs["model"])
    fit = make(
        model=model,
        seed=int(node.attrs["seed"]),
        versions=json.loads(node.attrs["versions"]),
        members={label: _fit_at(node[f"members/{label}"], make) for label in model.labels},
        **groups,
    )
    if fit.fingerprint != node.attrs["fingerprint"]:
        raise ValueError("its counts do not match their fingerprint")
    return fit
