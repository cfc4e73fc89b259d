"""Cutting a program in two: its function of the scores, and the terms that read x directly."""

from collections.abc import Callable, Mapping, Sequence
from itertools import count
from typing import Any

import jax
from jax import lax

from pdncg_jax._tracing.fingerprint import Atom, Block, Constant, Instruction, Operation, Var, block
from pdncg_jax._tracing.recognition.flow import Flow, Part
from pdncg_jax._tracing.recognition.forms import Picked, Scores
from pdncg_jax._tracing.staging import stage


class Cutter:
    """Writes blocks that read the leaves of `body`, and new ones with negative numbers."""

    def __init__(self, body: Block, flow: Flow) -> None:
        self.body, self.flow, self._numbers = body, flow, count(-1, -1)
        self.at_zero: dict[Atom, Var] = {}  # the leaves that hold arrays of `body` at x = 0

    def new(self, aval: Any) -> Var:
        return Var(next(self._numbers), aval)

    def direct(self) -> Block:
        """The linear and ridge terms, plus some constant."""
        steps = []
        for step in self.body.steps:
            form = self.flow.forms.get(step.outputs[0])
            if isinstance(form, Scores) or form in (Part.ROWS, Part.ROWS | Part.CONSTANT):
                steps += [self._assign(var, Constant(var.aval)) for var in step.outputs]
            else:
                steps.append(step)
        return block(self.body.inputs, steps, self.body.outputs)

    def given(self, product: Var) -> Block:
        """The whole function, of x and of one product."""
        steps = [step for step in self.body.steps if product not in step.outputs]
        return block([*self.body.inputs, product], steps, self.body.outputs)

    def rows(self, z: Var, starts: Mapping[Atom, int], gain: Var | None) -> Block:
        """The rest, as a function of z. Each use takes its rows from its start, times `gain`."""
        forms = self.flow.forms

        def scores(results: Sequence[Var]) -> list[Instruction]:
            used = [var for var in results if var in starts]
            return [step for var in used for step in self._scores(var, z, starts[var], gain)]

        steps = scores(self.body.inputs)
        for step in self.body.steps:
            if step.outputs[0] not in forms:
                steps.append(step)
            elif self._has_rows(step.outputs[0]) and step.outputs[0] in self.flow.sums:
                inputs = (self._less_direct(atom) for atom in step.inputs)
                steps.append(step._replace(inputs=tuple(inputs)))
            elif self._has_rows(step.outputs[0]):
                steps.append(step)
            steps += scores(step.outputs)
        return block([z], steps, self.body.outputs)

    def _has_rows(self, atom: Atom) -> bool:
        form = self.flow.forms[atom]
        return isinstance(form, Part) and Part.ROWS in form

    def _less_direct(self, atom: Atom) -> Atom:
        form = self.flow.forms.get(atom)
        direct = isinstance(form, Picked | Part) and not self._has_rows(atom)
        return self._zeroed(atom) if direct else atom

    def _zeroed(self, atom: Atom) -> Atom:
        """What holds its value at x = 0."""
        if atom not in self.flow.forms:
            return atom
        if not self.flow.is_shifted(atom):
            return Constant(atom.aval)
        return self.at_zero.setdefault(atom, self.new(atom.aval))

    def _scores(self, result: Var, z: Var, start: int, gain: Var | None) -> list[Instruction]:
        form, like = self.flow.uses[result], self.flow.uses[result].origin.aval
        offset = self._zeroed(form.origin)
        data = {"gain": gain, "offset": offset}
        named = {name: var for name, var in data.items() if isinstance(var, Var)}

        def origin(z: Any, given: dict[str, Any]) -> Any:
            z = z if len(z) == form.shape[0] else lax.slice_in_dim(z, start, start + form.shape[0])
            z = (form.product.arrange(z) if form.product else z.reshape(like.shape)).astype(
                like.dtype
            )
            z = z * given["gain"].astype(like.dtype) if "gain" in given else z
            return z + given["offset"] if "offset" in given else z

        steps, value = self._staged(origin, z, named)
        for step, side, place in form.path:
            inputs = (value if i == side else self._zeroed(a) for i, a in enumerate(step.inputs))
            outputs = tuple(self.new(var.aval) for var in step.outputs)
            steps.append(Instruction(step.operation, tuple(inputs), outputs))
            value = outputs[place]
        return [*steps, self._assign(result, value)]

    def _staged(
        self, function: Callable[..., Any], z: Var, named: dict[str, Var]
    ) -> tuple[list[Instruction], Atom]:
        """The steps of `function(z, named)`, and its result."""
        jaxpr = jax.make_jaxpr(function)(z.aval, {name: var.aval for name, var in named.items()})
        inner, leaves = stage(jaxpr, sorted(named))  # the names come back as the leaves
        names: dict[Atom, Any] = {inner.inputs[0]: z}
        names.update((var, named[name]) for var, name in zip(inner.free, leaves, strict=True))
        steps = []
        for step in inner.steps:
            names.update({var: self.new(var.aval) for var in step.outputs})
            inputs, outputs = (tuple(names[a] for a in own) for own in (step.inputs, step.outputs))
            steps.append(Instruction(step.operation, inputs, outputs))
        return steps, names[inner.outputs[0]]

    def _assign(self, var: Var, atom: Atom) -> Instruction:
        context = next(s.operation.context for s in self.body.steps if s.operation.primitive)
        return Instruction(Operation("copy", {}, (), lax.copy_p, context), (atom,), (var,))
