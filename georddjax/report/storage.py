"""Models as versioned JSON. Loading builds only known classes, and runs nothing from the file."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from georddjax._support.pytree import Pytree
from georddjax.gp.model import BorderModel, Model, SeparateSides, SharedSurface
from georddjax.gp.parameters import leaves_of
from georddjax.kernels import (
    Matern12,
    Matern32,
    Matern52,
    Product,
    SquaredExponential,
    Sum,
    Transformed,
)
from georddjax.report.folder import check_writable, swap_in

_FORMAT, _VERSION = "georddjax-model", 2
_ADDED_IN_2 = "sigma_cluster"  # written only if it is set, so that other files stay at version 1
_KERNELS = (Sum, Product, Transformed, Matern12, Matern32, Matern52, SquaredExponential)
_BUILT_IN = (Model, SeparateSides, SharedSurface, *_KERNELS)


def save_model(model: BorderModel, path: str | Path) -> None:
    """Write a model as JSON, with every digit. A kernel of your own must subclass `Kernel`."""
    if not isinstance(model, BorderModel):
        raise TypeError(f"Pass a model, such as result.model, not a {type(model).__name__}.")
    check_writable((path := Path(path).expanduser()).parent)
    earlier = path.read_bytes() if path.is_file() else b""
    if path.is_dir() or (earlier and f'"format": "{_FORMAT}"'.encode() not in earlier):
        raise ValueError(f"{path} exists, and is not a saved model. Choose another name.")
    swap_in(path.parent, {path.name: model_json(model).encode()})


def model_json(model: BorderModel) -> str:
    """The text of a model's file."""
    version = 2 if any(x.name.endswith(_ADDED_IN_2) for x in leaves_of(model)) else 1
    stored = {"format": _FORMAT, "version": version, "model": encode(model)}
    return json.dumps(stored, indent=2, allow_nan=False) + "\n"


def encode(value: Any) -> Any:
    """A model, or a part of one, as plain data."""
    if isinstance(value, Pytree):
        record: Any = value
        names = [field.name for field in dataclasses.fields(record) if field.init]
        if isinstance(value, Model) and value.sigma_cluster is None:
            names.remove(_ADDED_IN_2)
        return {"class": type(value).__name__} | {
            name: encode(getattr(value, name)) for name in names
        }
    if callable(value):
        raise ValueError(
            "This kernel cannot be saved. Make it a subclass of gx.kernels.Kernel that holds only "
            "numbers and kernels, or store jax.tree.leaves(model) yourself."
        )
    return np.asarray(value).tolist()


def load_model(
    path: str | Path, custom: Sequence[type] = ()
) -> Model | SeparateSides | SharedSurface:
    """Read a model that `save_model` wrote. List the classes of your own kernels in `custom`."""
    try:
        stored = json.loads(Path(path).expanduser().read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not a saved model: it is not JSON ({error}).") from None
    if not isinstance(stored, dict) or stored.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a saved georddjax model.")
    if stored.get("version") not in range(1, _VERSION + 1):
        raise ValueError(
            f"{path} has format version {stored.get('version')!r}, and this release reads up to "
            f"{_VERSION}. Upgrade georddjax."
        )
    try:
        model = _decode(stored.get("model"), {cls.__name__: cls for cls in (*_BUILT_IN, *custom)})
    except TypeError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    if not isinstance(model, Model | SeparateSides | SharedSurface):
        raise ValueError(f"{path} is damaged: it holds no model.")
    return model


def _decode(value: Any, classes: dict[str, type]) -> Any:
    if not isinstance(value, dict):
        return np.asarray(value) if isinstance(value, list) else value
    name = value.get("class")
    if name not in classes:
        raise ValueError(f"The model uses the class {name!r}. Pass it: load_model(path, [{name}]).")
    fields = {key: _decode(item, classes) for key, item in value.items() if key != "class"}
    needed = {field.name for field in dataclasses.fields(classes[name]) if field.init}
    if missing := needed - {*fields, _ADDED_IN_2}:
        raise TypeError(f"{name} lacks {', '.join(sorted(missing))}.")
    return classes[name](**fields)
