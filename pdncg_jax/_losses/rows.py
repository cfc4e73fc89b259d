"""Losses of the scores `z = A @ x`, as weighted sums over rows.

Each knows its conjugate through `divergence`: the Fenchel-Young gap between `z` and a dual
point that lies `shift` away from the loss's slope at `z`. Written around the slope, it stays
accurate however small it is. It is infinite outside the conjugate's domain.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from pdncg_jax._arrays import Array, along_rows, namespace, pytree


class Rows:
    """A loss with a known conjugate. Rows of weight zero are ignored, whatever their score."""

    targets: Array
    weights: Array
    indices: ClassVar[tuple[str, ...]] = ()  # the fields that stay integers

    def losses(self, z: Array) -> Array:
        raise NotImplementedError

    def divergences(self, z: Array, shift: Array) -> Array:
        raise NotImplementedError

    def astype(self, dtype: Any) -> "Rows":
        attributes = ((k, v) for k, v in vars(self).items() if v is not None)
        cast = {k: namespace(v).asarray(v, dtype) for k, v in attributes if k not in self.indices}
        return type(self)(**vars(self) | cast)

    def __call__(self, z: Array) -> Array:
        return self._sum(self.losses(self._scores(z)))

    def divergence(self, z: Array, shift: Array) -> Array:
        weights = along_rows(self.weights, z)
        shift = self._counted(shift) / nonzero(weights)
        return self._sum(self.divergences(self._scores(z), shift))

    def _scores(self, z: Array) -> Array:
        """What `losses` and `divergences` are given: `z` plus the `offset`, if there is one."""
        offset = getattr(self, "offset", None)
        return self._counted(z if offset is None else z + offset)

    def _counted(self, z: Array) -> Array:
        return jnp.where(along_rows(self.weights, z) > 0, z, 0)  # an ignored row must not overflow

    def _sum(self, values: Array) -> Array:
        return jnp.sum(along_rows(self.weights, values) * values)


@pytree
class Squares(Rows):
    targets: Array
    weights: Array
    quadratic = True

    def losses(self, z: Array) -> Array:
        import optax  # slow to import, and not needed once the program is on disk

        return optax.l2_loss(z, self.targets)

    def divergences(self, z: Array, shift: Array) -> Array:
        return shift**2 / 2


@pytree
class Logistic(Rows):
    targets: Array  # -1 and 1
    weights: Array

    def losses(self, z: Array) -> Array:
        return softplus(-self.targets * z)

    def divergences(self, z: Array, shift: Array) -> Array:
        margin, rise = self.targets * z, -self.targets * shift
        wrong, right = jax.nn.sigmoid(-margin), jax.nn.sigmoid(margin)
        return entropy(wrong, rise, margin) + entropy(right, -rise, -margin)


@pytree
class Binomial(Rows):
    targets: Array  # the successes
    weights: Array
    offset: Array
    trials: Array

    def losses(self, z: Array) -> Array:
        return self.targets * softplus(-z) + (self.trials - self.targets) * softplus(z)

    def divergences(self, z: Array, shift: Array) -> Array:
        successes, failures = self.trials * jax.nn.sigmoid(z), self.trials * jax.nn.sigmoid(-z)
        return entropy(successes, shift, jnp.abs(z)) + entropy(failures, -shift, jnp.abs(z))


@pytree
class Poisson(Rows):
    targets: Array
    weights: Array
    offset: Array

    def losses(self, z: Array) -> Array:
        return jnp.exp(z) - self.targets * z

    def divergences(self, z: Array, shift: Array) -> Array:
        return entropy(jnp.exp(z), shift, -z)


@pytree
class Tweedie(Rows):
    """The sum of a rising exponential and a falling one. Either is linear at an end of `power`."""

    targets: Array
    weights: Array
    offset: Array
    power: Array

    def losses(self, z: Array) -> Array:
        falling = _exponential(self.power - 1, jnp.where(self.targets > 0, -z, 0))
        return _exponential(2 - self.power, z) + self.targets * falling

    def divergences(self, z: Array, shift: Array) -> Array:
        """An upper bound, since the conjugate has no closed form.

        Any split of `shift` between the two terms gives one. A split in the ratio of their
        curvatures is exact to second order.
        """
        up, down, least = 2 - self.power, self.power - 1, jnp.finfo(z.dtype).tiny ** 0.5
        rising = jnp.maximum(jnp.exp(up * z), least)
        falling = jnp.maximum(self.targets * jnp.exp(-down * z), least)
        falling = jnp.where(self.targets > 0, falling, 0)
        move = shift / nonzero(up * rising + down * falling)
        first = entropy(rising, up * rising * move, jnp.abs(z)) / nonzero(up)
        return first + entropy(falling, -down * falling * move, jnp.abs(z)) / nonzero(down)


@pytree
class Huber(Rows):
    targets: Array
    weights: Array
    delta: Array

    def losses(self, z: Array) -> Array:
        r = z - self.targets
        return jnp.where(
            namespace(r).abs(r) <= self.delta,
            r**2 / 2,
            self.delta * (namespace(r).abs(r) - self.delta / 2),
        )

    def divergences(self, z: Array, shift: Array) -> Array:
        r = z - self.targets
        slope = jnp.clip(r, -self.delta, self.delta)
        inside = abs(slope + shift) <= self.delta * (1 + _rounding(z))
        return jnp.where(inside, shift**2 / 2 + namespace(r).abs(shift * (r - slope)), jnp.inf)


@pytree
class SquaredHinge(Rows):
    targets: Array  # -1 and 1
    weights: Array

    def losses(self, z: Array) -> Array:
        return jax.nn.relu(1 - self.targets * z) ** 2

    def divergences(self, z: Array, shift: Array) -> Array:
        deficit = 1 - self.targets * z
        dual = 2 * jax.nn.relu(deficit) - self.targets * shift
        gap = shift**2 / 4 + abs(dual) * jax.nn.relu(-deficit)
        return jnp.where(dual >= -_rounding(z), gap, jnp.inf)


@pytree
class Multinomial(Rows):
    targets: Array  # one-hot
    weights: Array

    def losses(self, z: Array) -> Array:
        margins = z - jnp.sum(self.targets * z, axis=1, keepdims=True)
        # log(1 + sum of the other classes), which keeps its precision when it is tiny.
        others = jax.nn.logsumexp(jnp.where(self.targets > 0, jnp.finfo(z.dtype).min, margins), 1)
        return softplus(others)

    def divergences(self, z: Array, shift: Array) -> Array:
        return entropy(jax.nn.softmax(z, axis=1), shift, z.max(axis=1, keepdims=True) - z)


@jax.custom_jvp
def softplus(z: Array) -> Array:
    """`jax.nn.softplus`, whose derivatives cost one sigmoid and no logarithm."""
    return jax.nn.softplus(z)


softplus.defjvps(lambda tangent, _, z: tangent * jax.nn.sigmoid(z))


def _exponential(rate: Array, z: Array) -> Array:
    """`exp(rate * z) / rate`, or at a rate of zero `z`, which has the same slope."""
    return jnp.where(rate > 0, jnp.exp(rate * z) / nonzero(rate), z)


def nonzero(divisor: Array) -> Array:
    return jnp.where(divisor > 0, divisor, 1)


def entropy(p: Array, rise: Array, depth: Array) -> Array:
    """`q log(q / p) - q + p` at `q = p + rise`.

    Where `p` is too small to divide by, it is an upper bound, given a `depth` of about `-log(p)`.
    """
    least = jnp.finfo(p.dtype).tiny ** 0.5
    hidden, p = jnp.where((p <= least) & (rise > 0), rise * depth, 0), jnp.maximum(p, least)
    inside = p + rise >= -_rounding(p) * p
    rise = jnp.maximum(rise, -p)
    value = jax.scipy.special.xlog1py(p + rise, jnp.maximum(rise / p, -1 + _rounding(p))) - rise
    return jnp.where(inside, value + hidden, jnp.inf)


def _rounding(like: Array) -> float:
    """How far outside a conjugate's domain rounding alone can put a dual point."""
    return 16 * float(jnp.finfo(like.dtype).eps)
