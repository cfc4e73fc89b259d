"""Running a `Block` as ordinary JAX code, so that every transformation applies to it."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.custom_derivatives import SymbolicZero

from pdncg_jax._compat import bind, eval_jaxpr
from pdncg_jax._tracing.fingerprint import Atom, Block, Constant, Instruction, Var, is_inexact

Scope = Mapping[Var, Any]


def run(body: Block, outer: Scope, args: Sequence[Any] = ()) -> list[Any]:
    """The outputs of `body`, given its free variables and its inputs."""
    scope = {var: outer[var] for var in body.free} | dict(zip(body.inputs, args, strict=True))

    def read(atoms: Sequence[Atom]) -> list[Any]:
        return [atom.value if isinstance(atom, Constant) else scope[atom] for atom in atoms]

    for step in body.steps:
        operation, inputs = step.operation, read(step.inputs)
        if operation.primitive is None:
            captured = {var: scope[var] for var in step.captured}
            outputs = _CONSTRUCTS[step.name](step, captured, inputs)
        else:
            outputs = bind(operation.primitive, operation.params, operation.context, inputs)
        scope.update(zip(step.outputs, outputs, strict=True))
    return read(body.outputs)


def _scan(step: Instruction, scope: Scope, args: list) -> list:
    options = dict(step.params)
    size = options.pop("num_carry")

    def body(carry: list, entries: list) -> tuple[list, list]:
        out = run(step.blocks[0], scope, carry + entries)
        return out[:size], out[size:]

    carry, stacked = lax.scan(body, args[:size], args[size:], **options)
    return carry + stacked


def _while(step: Instruction, scope: Scope, args: list) -> list:
    test, body = step.blocks
    lanes = test.outputs[0].aval.shape  # `vmap` leaves a test for each lane

    def advance(carry: list) -> list:
        new = run(body, scope, carry)
        if not lanes:
            return new
        going, axes = run(test, scope, carry)[0], range(len(lanes))
        return [
            lax.select(lax.broadcast_in_dim(going, old.shape, axes), value, old)
            for value, old in zip(new, carry, strict=True)
        ]

    return lax.while_loop(lambda carry: run(test, scope, carry)[0].any(), advance, args)


def _cond(step: Instruction, scope: Scope, args: list) -> list:
    return lax.switch(args[0], [partial(run, branch, scope) for branch in step.blocks])


def _by_platform(step: Instruction, scope: Scope, args: list) -> list:
    branches: dict[str, Any] = {}
    for platforms, branch in zip(step.params["platforms"], step.blocks, strict=True):
        branches |= dict.fromkeys(platforms or ["default"], partial(run, branch, scope))
    return lax.platform_dependent(**branches)


def _checkpoint(step: Instruction, scope: Scope, args: list) -> list:
    return jax.checkpoint(lambda: run(step.blocks[0], scope), **step.params)()


def _shard_map(step: Instruction, scope: Scope, args: list) -> list:
    mapped = jax.shard_map(lambda *args: tuple(run(step.blocks[0], scope, args)), **step.params)
    return list(mapped(*args))


def _opaque(step: Instruction, scope: Scope, args: list) -> list:
    jaxpr = step.params["jaxpr"]
    size = len(jaxpr.constvars)
    return eval_jaxpr(jaxpr, args[:size], *args[size:])


def _primal(step: Instruction) -> Callable[[list, list], list]:
    return lambda data, args: run(step.blocks[0], dict(zip(step.captured, data, strict=True)), args)


def _with_rule(
    rule: Callable[..., tuple[list, list]], step: Instruction, scope: Scope, args: list
) -> list:
    """Call a function whose derivative in its arguments is `rule`.

    A rule says nothing of the data that the function closes over, so the derivative in those is
    the automatic one.
    """
    primal = _primal(step)

    def jvp(primals: tuple[list, list], tangents: tuple[list, list]) -> tuple[list, list]:
        (data, args), (data_dots, dots) = primals, tangents
        scope = dict(zip(step.captured, data, strict=True))
        dots = [Constant(t.aval).value if isinstance(t, SymbolicZero) else t for t in dots]
        out, out_dots = rule(step, scope, args, dots)
        moving = {
            var: dot
            for var, dot in zip(step.captured, data_dots, strict=True)
            if var in step.blocks[0].free and not isinstance(dot, SymbolicZero)
        }
        if moving:
            _, more = jax.jvp(
                lambda *new: run(step.blocks[0], scope | dict(zip(moving, new, strict=True)), args),
                [scope[var] for var in moving],
                list(moving.values()),
            )
            out_dots = [
                a + b if is_inexact(var.aval) else a
                for var, a, b in zip(step.outputs, out_dots, more, strict=True)
            ]
        return out, out_dots

    function = jax.custom_jvp(primal)
    function.defjvp(jvp, symbolic_zeros=True)
    return function(list(scope.values()), args)


def _given(step: Instruction, dots: list) -> list:
    return [dot for dot, given in zip(dots, step.params["given"], strict=True) if given]


def _jvp_rule(step: Instruction, scope: Scope, args: list, dots: list) -> tuple[list, list]:
    out = run(step.blocks[1], scope, args + _given(step, dots))
    return out[: len(step.outputs)], out[len(step.outputs) :]


def _transposed_rule(step: Instruction, scope: Scope, args: list, dots: list) -> tuple[list, list]:
    """Forward mode for a `custom_vjp`: the transpose of its backward pass."""
    _, forward, backward = step.blocks
    values, size = run(forward, scope, args), len(step.outputs)
    zeros = [Constant(var.aval).value for var in backward.inputs[-size:]]
    real = {i: zeros[i] for i, var in enumerate(step.outputs) if is_inexact(var.aval)}

    def filled(entries: dict[int, Any]) -> list:
        return [entries.get(i, zero) for i, zero in enumerate(zeros)]

    transpose = jax.linear_transpose(
        lambda cotangents: run(backward, scope, args + values[:-size] + filled(cotangents)), real
    )
    return values[-size:], filled(transpose(_given(step, dots))[0])


def _broken_rule(step: Instruction, scope: Scope, args: list, dots: list) -> tuple[list, list]:
    raise TypeError(f"A custom derivative rule in the loss failed with {step.params['error']}")


def _custom_vjp(step: Instruction, scope: Scope, args: list) -> list:
    """A `custom_vjp` whose backward pass is not provably linear, and so has no forward mode."""
    size = len(step.outputs)

    def forward(data: list, args: list) -> tuple[list, tuple[list, list]]:
        pairs = zip(step.captured, data, strict=True)
        if any(entry.perturbed for var, entry in pairs if var in step.blocks[0].free):
            raise TypeError(
                "Cannot differentiate with respect to data that a custom_vjp function closes "
                "over. Pass the data to it as an argument."
            )
        data, args = [entry.value for entry in data], [entry.value for entry in args]
        values = run(step.blocks[1], dict(zip(step.captured, data, strict=True)), args)
        return values[-size:], (data, args + values[:-size])

    def backward(saved: tuple[list, list], cotangents: list) -> tuple[None, list]:
        data, residuals = saved
        dense = [Constant(t.aval).value if isinstance(t, SymbolicZero) else t for t in cotangents]
        scope = dict(zip(step.captured, data, strict=True))
        out = iter(run(step.blocks[2], scope, residuals + dense))
        return None, [next(out) if given else None for given in step.params["given"]]

    function = jax.custom_vjp(_primal(step))
    function.defvjp(forward, backward, symbolic_zeros=True)
    return function(list(scope.values()), args)


_CONSTRUCTS: dict[str, Callable[[Instruction, Scope, list], list]] = {
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "platform_dependent": _by_platform,
    "checkpoint": _checkpoint,
    "shard_map": _shard_map,
    "opaque": _opaque,
    "custom_jvp": partial(_with_rule, _jvp_rule),
    "custom_vjp": partial(_with_rule, _transposed_rule),
    "broken_rule": partial(_with_rule, _broken_rule),
    "nonlinear custom_vjp": _custom_vjp,
}
