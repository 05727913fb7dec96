"""Weights in the user's cache, as safetensors: finished, or with all that resuming needs."""

import hashlib
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from bayesepi.errors import CacheWarning
from bayesepi.files import cache_folder, whole_file

# Raise this when a change to the movies, planes or training makes earlier weights unfit.
_RECIPE = 1


def path_of(kind: str, description: Mapping[str, Any]) -> Path:
    """The file for a network. Its name follows from everything that shapes the weights."""
    text = json.dumps({**description, "recipe": _RECIPE}, sort_keys=True)
    key = hashlib.sha256(text.encode()).hexdigest()[:32]
    return cache_folder() / "networks" / f"{kind}-{key}.safetensors"


def _checksum(tensors: Mapping[str, Tensor], notes: str) -> str:
    digest = hashlib.sha256(notes.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()


def write(path: Path, tensors: Mapping[str, Tensor], notes: Mapping[str, Any]) -> None:
    """Replace the file whole."""
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    text = json.dumps(notes)
    content = safetensors.torch.save(plain, {"notes": text, "sha256": _checksum(plain, text)})
    with whole_file(path) as draft:
        draft.write_bytes(content)


def read(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]] | None:
    """The tensors and notes, or None if there is no sound file."""
    if not path.is_file():
        return None
    try:
        with safetensors.safe_open(path, "pt") as file:
            about = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        if about.get("sha256") == _checksum(tensors, about.get("notes", "")):
            return tensors, json.loads(about["notes"])
    except (safetensors.SafetensorError, OSError):
        pass
    warnings.warn(
        f"The checkpoint {path} is cut short or damaged, so the network is trained afresh.",
        CacheWarning,
        stacklevel=2,
    )
    return None


def adam_tensors(optimiser: torch.optim.Adam) -> dict[str, Tensor]:
    """An optimiser's state, flat."""
    state = optimiser.state_dict()["state"]
    return {f"adam/{index}/{k}": v for index, moments in state.items() for k, v in moments.items()}


def restore(
    tensors: Mapping[str, Tensor], network: torch.nn.Module, optimiser: torch.optim.Adam
) -> None:
    """Put back the weights, and the optimiser's state if training was cut off."""
    network.load_state_dict({k: v for k, v in tensors.items() if not k.startswith("adam/")})
    state: dict[int, dict[str, Tensor]] = {}
    for name in filter(lambda name: name.startswith("adam/"), tensors):
        _, index, key = name.split("/")
        state.setdefault(int(index), {})[key] = tensors[name]
    optimiser.load_state_dict(optimiser.state_dict() | {"state": state})
