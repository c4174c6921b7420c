"""The hash of a model's weights, in memory or in a file.

It covers the type, shape and bytes of every tensor, but neither their names nor their order. So it is the same whether
the model was saved by PyTorch, transformers or peft, which rename tensors and store tied ones once.
"""

from __future__ import annotations

import hashlib
import io
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import safetensors.torch
import torch

from bounded_training.core.storage import Location
from bounded_training.gradients.prepared import as_bytes


class _Unknown:
    """Stands in for every class that a saved model names, so that loading runs none of their code."""

    def __init__(self, *arguments: Any) -> None:
        pass


def hash_model(model: torch.nn.Module) -> tuple[str, str]:
    """Return the hash of all tensors that the model saves, and that of the trained ones alone."""
    tensors = [item for item in model.state_dict(keep_vars=True).values() if isinstance(item, torch.Tensor)]
    digests = list(map(_hash_tensor, tensors))
    trained = (digest for digest, tensor in zip(digests, tensors, strict=True) if tensor.requires_grad)
    return _combine(digests), _combine(trained)


def hash_saved_tensors(files: Iterable[Location]) -> tuple[str, list[Location]]:
    """Return the hash of the tensors in these files together, and the files in which none could be read."""
    digests: list[bytes] = []
    unread = []
    for file in files:
        content, found = file.read(), []
        with suppress(Exception), warnings.catch_warnings(action="ignore"):  # of many kinds, which all mean the same
            found = list(map(_hash_tensor, _find_tensors(_load(content))))
        digests += found
        unread += [] if found else [file]
    return _combine(digests), unread


def _load(content: bytes) -> Any:
    if content[8:9] == b"{":
        return safetensors.torch.load(content)
    is_zip = content.startswith(b"PK")  # PyTorch cannot list the classes in its format from before 1.6
    names = torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(content)) if is_zip else []
    with torch.serialization.safe_globals([(_Unknown, name) for name in names]):
        return torch.load(io.BytesIO(content), "cpu", weights_only=True)


def _find_tensors(saved: Any) -> Iterator[torch.Tensor]:
    """Yield the tensors of a state dict, or those that a whole saved model has in its own."""
    if isinstance(saved, torch.Tensor):
        yield saved
    elif isinstance(saved, _Unknown) and "_parameters" not in vars(saved):
        yield from _find_tensors(vars(saved))
    elif isinstance(saved, _Unknown):
        state = vars(saved)
        unsaved = state.get("_non_persistent_buffers_set", ())
        buffers = [buffer for name, buffer in state.get("_buffers", {}).items() if name not in unsaved]
        yield from _find_tensors([state.get("_parameters"), buffers, state.get("_modules")])
    elif isinstance(saved, Mapping | list | tuple):
        for item in saved.values() if isinstance(saved, Mapping) else saved:
            yield from _find_tensors(item)


def _hash_tensor(tensor: torch.Tensor) -> bytes:
    digest = hashlib.sha256(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
    digest.update(as_bytes(tensor.detach().cpu().to_dense()))
    return digest.digest()


def _combine(digests: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(sorted(set(digests)))).hexdigest()
