"""Following labelled entries through the steps that only move entries about."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from pdncg_jax._tracing.fingerprint import Instruction


class Refusal(Exception):
    """The function is not of the form sought. The message says why, to the user."""


def keeps_values(step: Instruction) -> bool:
    """Whether `step` returns its one input, at most in a wider real type."""
    if step.name == "convert_element_type":
        old, new = step.inputs[0].aval.dtype, step.outputs[0].aval.dtype
        if jnp.issubdtype(new, jnp.floating) and jnp.issubdtype(old, jnp.floating):
            return old == new or old.itemsize < new.itemsize
        return jnp.issubdtype(new, jnp.floating) and old.kind in "biu"
    return step.name in ("copy", "device_put") and len(step.inputs) == 1


def move(step: Instruction, labels: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """The labels of the outputs given those of the inputs, or None if `step` computes anything."""
    params, first, shape = step.params, labels[0], step.outputs[0].aval.shape
    if keeps_values(step):
        return [first]
    match step.name:
        case "reshape" | "squeeze":
            if step.name == "reshape" and params["dimensions"] is not None:
                first = first.transpose(params["dimensions"])
            return [first.reshape(shape)]
        case "transpose":
            return [first.transpose(params["permutation"])]
        case "broadcast_in_dim":
            return [spread(first, params["broadcast_dimensions"], shape)]
        case "rev":
            return [np.flip(first, params["dimensions"])]
        case "slice":
            strides = params["strides"] or [1] * first.ndim
            index = map(slice, params["start_indices"], params["limit_indices"], strides)
            return [np.asarray(first[tuple(index)])]
        case "split":
            return np.split(first, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "unstack":
            return [np.asarray(part) for part in np.moveaxis(first, params["axis"], 0)]
        case "concatenate":
            return [np.concatenate(labels, params["dimension"])]
        case "stack":
            return [np.stack(labels, params["axis"])]
    return None


def spread(labels: np.ndarray, axes: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    """A view of the given shape, in which axis `i` of `labels` lies along `axes[i]`."""
    ordered = labels.transpose(sorted(range(len(axes)), key=axes.__getitem__))
    new = tuple(axis for axis in range(len(shape)) if axis not in axes)
    return np.broadcast_to(np.expand_dims(ordered, new), shape)


def others(rank: int, axes: Sequence[int]) -> tuple[int, ...]:
    """The axes that are not in `axes`."""
    return tuple(axis for axis in range(rank) if axis not in axes)
