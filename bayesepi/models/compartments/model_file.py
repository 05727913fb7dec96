"""A user's own model, from a TOML file."""

import tomllib
from dataclasses import fields
from pathlib import Path
from typing import Any

from bayesepi.errors import InputError, about, unknown_name
from bayesepi.files import PathLike
from bayesepi.models.compartments.declaration import Declaration
from bayesepi.models.compartments.model import Compartmental

_MOST_BYTES = 1_000_000


def from_toml(path: PathLike, **settings: Any) -> Compartmental:
    """The model that a file declares.

    Parameters
    ----------
    path
        A file whose entries are those of `Declaration`.
    settings
        Those of `Compartmental`. They override any in the file's table `[settings]`.

    Examples
    --------
    >>> model = be.models.from_toml("examples/hospital.toml", weekday=True)  # doctest: +SKIP
    """
    with about(path):
        data = _read(Path(path))
        in_file = data.pop("settings", {})
        known = [setting.name for setting in fields(Compartmental) if setting.kw_only]
        if not isinstance(in_file, dict) or not isinstance(in_file.get("priors", {}), dict):
            raise InputError("settings, and any priors in it, must be tables.")
        for name in in_file.keys() - set(known):
            raise InputError(f"settings: {unknown_name('entry', name, known)}")
        # Paths are relative to the model file. "germany" names built-in contacts, and is no path.
        for name in ("travel", "contacts", "ages", "measures"):
            if isinstance(given := in_file.get(name), dict) and name == "contacts":
                in_file[name] = {key: Path(path).parent / str(file) for key, file in given.items()}
            elif isinstance(given, str) and given != "germany":
                in_file[name] = Path(path).parent / given
        priors = {**in_file.get("priors", {}), **settings.get("priors", {})}
        merged: dict[str, Any] = in_file | settings | {"priors": priors}
        return Compartmental(Declaration.from_dict(data), **merged)


def _read(path: Path) -> dict[str, Any]:
    """The tables of a TOML file. Any failure to read it is an `InputError`."""
    try:
        with path.open("rb") as stream:
            content = stream.read(_MOST_BYTES + 1)
        if len(content) > _MOST_BYTES:
            raise InputError("this is over 1 MB, too large for a model file.")
        return tomllib.loads(content.decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"the model file cannot be read ({error.strerror}).") from error
    except UnicodeDecodeError as error:
        raise InputError("the model file is not UTF-8. Save it in that encoding.") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"this is not valid TOML: {error}.") from error
