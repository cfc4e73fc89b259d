"""From a jaxpr to a `Block` and its data.

Calls are inlined, every constant at any depth becomes a leaf, and custom derivative rules, which
JAX keeps as Python closures, are traced at once. What is left refers to nothing of the user's.
"""

import logging
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from pdncg_jax import _compat
from pdncg_jax._compat import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from pdncg_jax._tracing.degree import is_linear
from pdncg_jax._tracing.evaluation import run
from pdncg_jax._tracing.fingerprint import (
    Atom,
    Block,
    Constant,
    Instruction,
    Operation,
    Var,
    block,
    construct,
    is_inexact,
)
from pdncg_jax._tracing.kinks import without_kink

# A rule usually calls its own function, so rules nest for ever. They are followed up to this
# order of derivative; higher orders differentiate the function's body.
RULE_DEPTH = 3

# These run their Python function anew on each call, so the function itself is a sound key.
CALLBACKS = frozenset({"pure_callback", "io_callback", "debug_callback"})

Value = Var | Literal  # A literal becomes a leaf or a `Constant` where it is used.
_log = logging.getLogger("pdncg_jax.tracing")


def stage(
    closed: ClosedJaxpr, data: Sequence[Any], evaluated: Mapping[Any, Any] | None = None
) -> tuple[Block, tuple[Any, ...]]:
    """The block and leaves of a jaxpr whose arguments after the first are `data`.

    Variables that have been `evaluated` become leaves.
    """
    stager = _Stager()
    stager.evaluated = evaluated or {}
    known = [stager.leaf(a, aval) for a, aval in zip(data, closed.in_avals[1:], strict=True)]
    body = stager.block(closed, after=known)
    return body, tuple(stager.leaves[var] for var in body.free)


def stage_whole(closed: ClosedJaxpr, data: Sequence[Any]) -> tuple[Block, tuple[Any, ...]]:
    """As `stage`, but the block is one step that runs the jaxpr unread, and equals no other."""
    stager, jaxpr = _Stager(), closed.jaxpr
    x, result = stager.var(closed.in_avals[0]), stager.var(closed.out_avals[0])
    consts = map(stager.leaf, closed.consts, [var.aval for var in jaxpr.constvars])
    inputs = tuple(map(stager.atom, [*consts, x, *map(stager.leaf, data, closed.in_avals[1:])]))
    operation = Operation("opaque", {"jaxpr": jaxpr}, object())
    step = Instruction(operation, inputs, (result,), effectful=bool(closed.effects))
    body = block([x], [*stager.steps, step], [result])
    return body, tuple(stager.leaves[var] for var in body.free)


class _Stager:
    def __init__(self) -> None:
        self.leaves: dict[Var, Any] = {}
        self.seen: dict[Hashable, Var] = {}  # Leaves, by the memory that they occupy.
        self.count = 0
        self.scopes: list[dict[Any, Value]] = []  # One for each jaxpr being read.
        self.steps: list[Instruction] = []  # Of the block being written, as are the next two.
        self.results: dict[Hashable, tuple[Var, ...]] = {}
        self.makers: dict[Any, Instruction] = {}
        self.hoist_scalars = True
        self.in_loop = False
        self.rule_depth = 0
        self.has_rules = False
        self.evaluated: Mapping[Any, Any] = {}
        # The axes of a `shard_map` around the solve, which `manual_axes` keeps out of all types.
        self.outer_axes = frozenset(jax.sharding.get_abstract_mesh().manual_axes)

    @contextmanager
    def setting(self, **values: Any) -> Iterator[None]:
        before = {name: getattr(self, name) for name in values}
        vars(self).update(values)
        try:
            yield
        finally:
            vars(self).update(before)

    def var(self, aval: Any) -> Var:
        self.count += 1
        return Var(self.count, self.local(aval))

    def local(self, aval: Any) -> Any:
        return _compat.with_varying_axes(aval, _compat.varying_axes(aval) - self.outer_axes)

    def leaf(self, value: Any, aval: Any) -> Value:
        # A rule may close over a value of the traced function, which is then not data at all.
        atom = _compat.staged_atom(value)
        if isinstance(atom, Literal):
            return atom
        for scope in reversed(self.scopes):
            if atom in scope:
                return scope[atom]
        if jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key):  # NumPy cannot hold a typed key
            bits, wrap = jax.random.key_data(value), jax.random.wrap_key_data
            wrapping = jax.make_jaxpr(partial(wrap, impl=jax.random.key_impl(value)))(bits)
            return self.inline(wrapping, [self.leaf(bits, wrapping.in_avals[0])])[0]
        place: Hashable = id(value)
        if isinstance(value, np.ndarray):
            value = _plain(value)
            place = _place(value)
            # NumPy transposes before JAX sees it: keep `A` and `A.T` as one leaf.
            if self.scopes and place not in self.seen and _place(value.T) in self.seen:
                source = self.seen[_place(value.T)]
                if source.aval.dtype == aval.dtype:
                    return self.inline(_transposed(source.aval), [source])[0]
        if place not in self.seen:
            self.seen[place] = self.var(aval)
            self.leaves[self.seen[place]] = value
        return self.seen[place]

    def atom(self, value: Value, hoist: bool = True) -> Atom:
        if isinstance(value, Var):
            return value
        aval: Any = value.aval
        if aval.shape or isinstance(value.val, jax.Array):
            return self.atom(self.leaf(value.val, aval))
        scalar = np.array(value.val, aval.dtype)
        if hoist and self.hoist_scalars and is_inexact(value.aval) and np.isfinite(scalar):
            var = self.var(value.aval)
            self.leaves[var] = scalar
            return var
        return Constant(self.local(aval), scalar.tobytes())

    def block(self, jaxpr: Any, before: Sequence[Value] = (), after: Sequence[Value] = ()) -> Block:
        """`jaxpr` as a block, with its first and last arguments already given."""
        avals = jaxpr.in_avals[len(before) : len(jaxpr.in_avals) - len(after)]
        inputs = [self.var(aval) for aval in avals]
        with self.setting(steps=[], results={}, makers={}):
            outputs = self.inline(jaxpr, [*before, *inputs, *after])
            return block(inputs, self.steps, map(self.atom, outputs))

    def inline(self, jaxpr: Any, args: Sequence[Value]) -> list[Value]:
        scope = dict(zip(jaxpr.invars, args, strict=True))

        def read(atoms: Sequence[Any]) -> list[Value]:
            return [atom if isinstance(atom, Literal) else scope[atom] for atom in atoms]

        with self.setting(scopes=[*self.scopes, scope]):
            for var, const in zip(jaxpr.constvars, getattr(jaxpr, "consts", ()), strict=True):
                scope[var] = self.leaf(const, var.aval)
            for eqn in jaxpr.eqns:
                scope.update(zip(eqn.outvars, self.equation(eqn, read(eqn.invars)), strict=True))
        return read(jaxpr.outvars)

    def equation(self, eqn: JaxprEqn, args: list[Value]) -> Sequence[Value]:
        name, params = eqn.primitive.name, eqn.params
        if eqn.outvars and eqn.outvars[0] in self.evaluated:
            return [self.leaf(self.evaluated[var], var.aval) for var in eqn.outvars]
        if name == "pvary" and self.outer_axes.issuperset(params["axes"]):
            return args
        if (called := _compat.called(eqn)) is not None:
            return self.inline(called, args)
        if name == "remat2" and not self.in_loop:
            return self.inline(params["jaxpr"], args)
        if name == "remat2":
            operation = construct("checkpoint", policy=params["policy"])
            return self.emit(eqn, operation, [], [self.block(params["jaxpr"], args)])
        if name == "scan":
            known, carried = _compat.scan_sizes(eqn)
            with self.setting(in_loop=True):
                body = self.block(params["jaxpr"], args[:known])
            options = {key: params[key] for key in ("length", "reverse", "unroll")}
            operation = construct("scan", num_carry=carried, **options)
            return self.emit(eqn, operation, args[known:], [body])
        if name == "while":
            first = params["cond_nconsts"]
            known = first + params["body_nconsts"]
            test = self.block(params["cond_jaxpr"], args[:first])
            body = self.block(params["body_jaxpr"], args[first:known])
            return self.emit(eqn, construct("while"), args[known:], [test, body])
        if name == "cond":
            branches = [self.block(branch, args[1:]) for branch in params["branches"]]
            if (platforms := params.get("branches_platforms")) is not None:
                operation = construct("platform_dependent", platforms=platforms)
                return self.emit(eqn, operation, [], branches)
            return self.emit(eqn, construct("cond"), args[:1], branches)
        if name in ("custom_jvp_call", "custom_vjp_call"):
            return self.custom(eqn, args)
        if name == "shard_map":
            return self.shard_map(eqn, args)
        return self.primitive(eqn, args)

    def shard_map(self, eqn: JaxprEqn, args: list[Value]) -> Sequence[Value]:
        options = {key: eqn.params[key] for key in ("mesh", "check_vma")}
        options["axis_names"] = eqn.params["newly_manual_axes"]
        blocks = []

        def read_body() -> None:  # Custom rules in the body can be traced only on its mesh.
            blocks.append(self.block(eqn.params["jaxpr"]))

        with self.setting(hoist_scalars=False), eqn.ctx.manager:
            jax.make_jaxpr(jax.shard_map(read_body, in_specs=(), out_specs=None, **options))()
        options |= {key: tuple(eqn.params[key]) for key in ("in_specs", "out_specs")}
        return self.emit(eqn, construct("shard_map", **options), args, blocks)

    def emit(
        self, eqn: JaxprEqn, operation: Operation, args: Sequence, blocks: Sequence[Block]
    ) -> tuple[Var, ...]:
        captured = tuple(sorted({var for inner in blocks for var in inner.free}))
        outputs = tuple(self.var(var.aval) for var in eqn.outvars)
        inputs = tuple(map(self.atom, args))
        self.steps.append(
            Instruction(operation, inputs, outputs, tuple(blocks), captured, bool(eqn.effects))
        )
        return outputs

    def primitive(self, eqn: JaxprEqn, args: list[Value]) -> Sequence[Value]:
        name = eqn.primitive.name
        key = tuple(
            (k, v if name in CALLBACKS and k == "callback" else _freeze(v))
            for k, v in sorted(eqn.params.items())
        )
        try:
            hash(key)
        except TypeError as error:
            _log.debug("%s has no key, so it compiles at every solve: %r", name, error)
            key = (("unique", object()),)
        params = eqn.params
        if self.outer_axes:
            params = {k: self.local_code(value) for k, value in params.items()}
        operation = Operation(name, params, key, eqn.primitive, eqn.ctx)
        # An exponent stays in the structure: it decides the degree, and the cost of the power.
        inputs = tuple(self.atom(a, hoist=(name, i) != ("pow", 1)) for i, a in enumerate(args))
        if not eqn.effects and (operation, inputs) in self.results:
            return self.results[operation, inputs]
        outputs = tuple(self.var(var.aval) for var in eqn.outvars)
        step = Instruction(operation, inputs, outputs, effectful=bool(eqn.effects))
        if (smooth := without_kink(step, self.makers)) is not None:
            return self.inline(smooth[0], smooth[1:])
        self.steps.append(step)
        self.results[operation, inputs] = outputs
        self.makers.update(dict.fromkeys(outputs, step))
        return outputs

    def local_code(self, value: Any) -> Any:
        """A primitive's parameter, with any jaxpr in it traced again in `local` types."""
        if isinstance(value, tuple) and hasattr(value, "_make"):
            return value._make(map(self.local_code, value))
        if not isinstance(value, ClosedJaxpr) or not any(map(_compat.varying_axes, value.in_avals)):
            return value
        stager = _Stager()
        with stager.setting(hoist_scalars=False, outer_axes=self.outer_axes):
            body = stager.block(value)
        return jax.make_jaxpr(partial(run, body, stager.leaves))([v.aval for v in body.inputs])

    def custom(self, eqn: JaxprEqn, args: list[Value]) -> Sequence[Value]:
        self.has_rules = True
        if self.rule_depth == RULE_DEPTH:
            return self.inline(eqn.params["call_jaxpr"], args)
        known = eqn.params["num_consts"]
        active = tuple(is_inexact(arg.aval) for arg in args[known:])
        rule = self.jvp if eqn.primitive.name == "custom_jvp_call" else self.vjp
        # Scalars stay in the structure here: a rule has no derivative with respect to them.
        with self.setting(hoist_scalars=False):
            primal = self.block(eqn.params["call_jaxpr"], args[:known])
            try:
                with self.setting(rule_depth=self.rule_depth + 1), eqn.ctx.manager:
                    operation, blocks = rule(eqn, active)
            except Exception as error:  # As in JAX, a broken rule matters only once it is used.
                _log.debug("A custom derivative rule could not be traced.", exc_info=True)
                operation = construct("broken_rule", error=f"{type(error).__name__}: {error}")
                blocks = []
        return self.emit(eqn, operation, args[known:], [primal, *blocks])

    def jvp(self, eqn: JaxprEqn, active: tuple[bool, ...]) -> tuple[Operation, list[Block]]:
        given = tuple(a or not eqn.params["symbolic_zeros"] for a in active)
        jaxpr, out_zeros = _compat.jvp_rule(eqn, [not g for g in given])
        rule = self.block(jaxpr)
        values, computed = rule.outputs[: len(out_zeros)], iter(rule.outputs[len(out_zeros) :])
        tangents = tuple(
            Constant(value.aval.to_tangent_aval()) if zero else next(computed)
            for value, zero in zip(values, out_zeros, strict=True)
        )
        return construct("custom_jvp", given=given), [rule._replace(outputs=values + tangents)]

    def vjp(self, eqn: JaxprEqn, active: tuple[bool, ...]) -> tuple[Operation, list[Block]]:
        forward, backward = map(self.block, _compat.vjp_rule(eqn, active))
        linear = is_linear(backward, backward.inputs[-len(eqn.outvars) :])
        name = "custom_vjp" if linear else "nonlinear custom_vjp"
        return construct(name, given=active), [forward, backward]


@lru_cache(maxsize=32)
def _transposed(aval: Any) -> ClosedJaxpr:
    return jax.make_jaxpr(lambda a: a.T)(aval)


def _place(array: np.ndarray) -> Hashable:
    return array.__array_interface__["data"][0], array.shape, array.strides, array.dtype


def _plain(array: np.ndarray) -> np.ndarray:
    """The user's own array, of which JAX has made a view of its own class."""
    owner: Any = array
    while isinstance(owner, np.ndarray):
        if type(owner) is np.ndarray and _place(owner) == _place(array):
            return owner
        owner = owner.base
    return np.asarray(array)


def _freeze(value: Any) -> Any:
    """A key for a primitive's parameter; a new object, equal to no other, when in doubt."""
    if value is None or isinstance(value, str | np.dtype):
        return value is None, str(value)
    if isinstance(value, int | float | complex | np.generic):
        return type(value), repr(value)
    if _compat.is_random_generator(value):
        return value
    if isinstance(value, tuple | list):
        return type(value), tuple(map(_freeze, value))
    if isinstance(value, Jaxpr | ClosedJaxpr):
        # This jaxpr will run as it is, so it must hold neither data nor Python rules.
        if isinstance(value, Jaxpr) and value.constvars:
            return object()
        stager = _Stager()
        with stager.setting(hoist_scalars=False, rule_depth=RULE_DEPTH):
            body = stager.block(value)
        return object() if stager.has_rules or body.free else body
    if isinstance(value, type | jax.sharding.Mesh):
        return value
    if (parts := _compat.numpy_operation(value)) is not None:
        return _freeze(parts)
    if callable(value) or hasattr(value, "call_wrapped"):
        return object()  # JAX may trace it later, when it reads other data.
    return type(value), value
