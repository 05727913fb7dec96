"""Trained networks in the user's cache, as safetensors files.

A file holds the weights, notes as JSON, and a checksum. Until training ends it also holds the
optimiser's state, so that training can resume.
"""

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
    """Return a network's file, which is named by a hash of everything that shapes its weights."""
    text = json.dumps({**description, "recipe": _RECIPE}, sort_keys=True)
    key = hashlib.sha256(text.encode()).hexdigest()[:32]
    return cache_folder() / "networks" / f"{kind}-{key}.safetensors"


def _checksum(tensors: Mapping[str, Tensor], notes: str) -> str:
    """Return the SHA-256 of the notes and the tensors."""
    digest = hashlib.sha256(notes.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()


def write(path: Path, tensors: Mapping[str, Tensor], notes: Mapping[str, Any]) -> None:
    """Write the tensors and notes, replacing the file in one step."""
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    text = json.dumps(notes)
    content = safetensors.torch.save(plain, {"notes": text, "sha256": _checksum(plain, text)})
    with whole_file(path) as draft:
        draft.write_bytes(content)


def read(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]] | None:
    """Return the tensors and notes, or None if the file is missing or (with a warning) damaged."""
    if not path.is_file():
        return None
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        if metadata.get("sha256") == _checksum(tensors, metadata.get("notes", "")):
            return tensors, json.loads(metadata["notes"])
    except (safetensors.SafetensorError, OSError):
        pass
    warnings.warn(
        f"The checkpoint {path} is cut short or damaged, so the network is trained afresh.",
        CacheWarning,
        stacklevel=2,
    )
    return None


def adam_tensors(optimiser: torch.optim.Adam) -> dict[str, Tensor]:
    """Flatten Adam's state into tensors named "adam/INDEX/KEY"."""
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
