"""Proofs, from structure alone, that a block is a polynomial of low degree in some inputs."""

from collections.abc import Iterable, Sequence

from pdncg_jax._tracing.fingerprint import Atom, Block, Constant, Instruction, Var, is_inexact

# The degrees of the terms that an array may hold. Degree 3 stands for anything beyond quadratic,
# and the empty set for an array of zeros.
Degrees = frozenset[int]
FIXED, LINEAR, OTHER = frozenset({0}), frozenset({1}), frozenset({3})

_LINEAR_IN_ALL = frozenset(
    {"add", "add_any", "sub", "neg", "real", "imag", "conj", "complex", "convert_element_type"}
    | {"reshape", "squeeze", "transpose", "broadcast_in_dim", "rev", "slice", "split", "pad"}
    | {"concatenate", "stack", "unstack", "tile", "copy", "device_put", "sharding_constraint"}
    | {"reduce_sum", "reduce_window_sum", "cumsum", "fft", "reshard", "name"}
)
_LINEAR_IN_SOME = {
    "div": slice(0, 1),
    "gather": slice(0, 1),
    "dynamic_slice": slice(0, 1),
    "dynamic_update_slice": slice(0, 2),
    "select_n": slice(1, None),
    "scatter": slice(0, 3, 2),
    "scatter-add": slice(0, 3, 2),
}
# Linear in the first input and in the last; any between them are indices.
PRODUCTS = frozenset(
    {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}
)


def linear_inputs(step: Instruction) -> range:
    """The positions of the inputs in which `step` is jointly linear, with the others fixed."""
    if step.blocks or not all(is_inexact(var.aval) for var in step.outputs):
        return range(0)
    positions = range(len(step.inputs))
    if step.name in _LINEAR_IN_ALL:
        return positions
    return positions[_LINEAR_IN_SOME.get(step.name, slice(0))]


def is_square(step: Instruction) -> bool:
    """Whether `step` squares its first input, entry by entry."""
    if step.name == "pow":
        return isinstance(step.inputs[1], Constant) and bool(step.inputs[1].value == 2)
    if step.name == "mul":
        return step.inputs[0] == step.inputs[1]
    return step.name == "square" or (step.name == "integer_pow" and step.params["y"] == 2)


def is_quadratic(body: Block) -> bool:
    """Whether the outputs are provably polynomials of degree at most 2 in the inputs."""
    return all(3 not in out for out in _block(body, {}, [LINEAR] * len(body.inputs)))


def is_linear(body: Block, inputs: Iterable[Var]) -> bool:
    """Whether the outputs are provably linear in `inputs`, with no constant term."""
    chosen = set(inputs)
    degrees = [LINEAR if var in chosen else FIXED for var in body.inputs]
    return all(out <= LINEAR for out in _block(body, {}, degrees))


def _block(body: Block, outer: dict[Var, Degrees], args: Sequence[Degrees]) -> list[Degrees]:
    known = outer | dict(zip(body.inputs, args, strict=True))

    def read(atom: Atom) -> Degrees:
        if isinstance(atom, Constant):
            return FIXED if any(atom.data) else frozenset()
        return known.get(atom, FIXED)

    for step in body.steps:
        inputs = [read(atom) for atom in step.inputs]
        if step.name == "scan":
            outputs = _scan(step, known, inputs)
        elif step.name in ("checkpoint", "cond", "platform_dependent") and all(
            d <= FIXED for d in inputs
        ):
            branches = [_block(branch, known, []) for branch in step.blocks]
            outputs = [frozenset().union(*outs) for outs in zip(*branches, strict=True)]
        elif step.effectful or any(not read(var) <= FIXED for var in step.captured):
            outputs = [OTHER] * len(step.outputs)
        else:
            outputs = [_primitive(step, inputs)] * len(step.outputs)
        known.update(zip(step.outputs, outputs, strict=True))
    return [read(atom) for atom in body.outputs]


def _scan(step: Instruction, known: dict[Var, Degrees], inputs: list[Degrees]) -> list[Degrees]:
    size = step.params["num_carry"]
    carry = inputs[:size]
    while True:
        outputs = _block(step.blocks[0], known, carry + inputs[size:])
        grown = [old | new for old, new in zip(carry, outputs[:size], strict=True)]
        if grown == carry:
            return carry + outputs[size:]
        carry = grown


def _primitive(step: Instruction, inputs: list[Degrees]) -> Degrees:
    varying = [i for i, degrees in enumerate(inputs) if not degrees <= FIXED]
    linear = linear_inputs(step)
    if linear and all(i in linear for i in varying):
        return frozenset().union(*(inputs[i] for i in linear))
    if not varying:
        return FIXED
    if step.name in PRODUCTS and set(varying) <= {0, len(inputs) - 1}:
        return _times(inputs[0], inputs[-1])
    if is_square(step):
        return _times(inputs[0], inputs[0])
    return inputs[0] if step.name == "integer_pow" and step.params["y"] == 1 else OTHER


def _times(left: Degrees, right: Degrees) -> Degrees:
    return frozenset(min(a + b, 3) for a in left for b in right)
