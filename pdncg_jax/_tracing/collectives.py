"""Taking out of a user's function all that names an axis of the caller's `vmap` or `shard_map`.

A solve runs lane by lane, where those axes do not exist, and where no lane waits for another.
"""

from collections.abc import Sequence
from typing import Any

from pdncg_jax._compat import ClosedJaxpr, Literal, bind, named_axes


def evaluated_outside(closed: ClosedJaxpr, data: Sequence[Any]) -> dict[Any, Any]:
    """If `closed` names an axis, the values of its variables that do not depend on x."""
    if not named_axes(closed):
        return {}
    jaxpr = closed.jaxpr
    found: dict[Any, Any] = {}
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars[1:]], [*closed.consts, *data], strict=True))
    for eqn in jaxpr.eqns:
        if all(isinstance(atom, Literal) or atom in known for atom in eqn.invars):
            args = [atom.val if isinstance(atom, Literal) else known[atom] for atom in eqn.invars]
            values = bind(eqn.primitive, eqn.params, eqn.ctx, args)
            found.update(zip(eqn.outvars, values, strict=True))
            known.update(zip(eqn.outvars, values, strict=True))
        elif axes := named_axes(eqn):
            raise TypeError(
                f"The function uses a collective, such as psum, over the axis {axes[0]!r} in a "
                "part that depends on x, but each lane of a vmap or shard_map is a solve of its "
                "own. Call pdncg once, outside them, and sum over that axis inside the function."
            )
    return found
