"""The plots draw the numbers that they are given."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from pdncg_jax import CrossValidation, Result, least_squares, pdncg, plot


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO(), dpi=20)


def stacked(x, count):
    return Result(**dict.fromkeys(Result._fields) | {"x": x, "objective": np.zeros(count)})


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_path_names_coefficients_in_order_of_entry(ax):
    x = np.array([[1.0, 0, -3, 9], [0, 0, 0, 9], [0, 0, -2, 9]])
    plot.path([0, 10, 1], stacked(x, 3), names="abc", intercept=True, ax=ax)
    assert legend(ax) == ["c", "a"]
    assert_array_equal(ax.lines[0].get_xydata(), [[10, 0], [1, -2], [0, -3]])
    assert ax.xaxis_inverted()


@pytest.mark.parametrize("x", [np.ones((2, 5, 3)), {"a": np.ones((2, 14)), "b": np.ones(2)}])
def test_path_of_many_outputs_or_a_pytree(x, ax):
    plot.path([2, 1], stacked(x, 2), ax=ax)
    assert (len(legend(ax)), len(ax.collections[0].get_segments())) == (10, 5)


def test_validation_curve(ax):
    scores = np.array([[1.0, 3.0], [4.0, 8.0]])
    plot.validation_curve(CrossValidation(0.5, np.array([0.5, 2.0]), scores, None), ax=ax)
    assert_array_equal(ax.lines[0].get_xydata(), [[2, 6], [0.5, 2]])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1].round(9)) == {1, 3, 4, 8}
    assert "tau = 0.5" in legend(ax)


@pytest.mark.parametrize(("tau", "other"), [(1, "1 s.e.: tau = 2"), (2, "least: tau = 1")])
def test_validation_curve_marks_the_tau_of_the_other_rule(tau, other, ax):
    scores = np.array([[1.0, 3.0], [2.9, 2.9], [3.1, 3.1]])
    plot.validation_curve(CrossValidation(tau, np.array([1.0, 2, 3]), scores, None), ax=ax)
    assert legend(ax)[-2:] == [f"tau = {tau}", other]
    assert [line.get_xdata()[0] for line in ax.lines[1:]] == [tau, 3 - tau]


def test_convergence_has_a_point_for_each_step(ax):
    A = np.random.default_rng(0).normal(size=(60, 8))
    result = pdncg(least_squares(A, A[:, 0] + 1, intercept=True), np.zeros(9), 1.0, history=True)
    plot.convergence(result, ax=ax)
    assert result.steps > 0
    assert_allclose(ax.lines[1].get_ydata()[0], result.history.decrement[0])
    assert_array_equal(ax.lines[2].get_xdata(), 1 + np.arange(result.steps))


def test_mismatched_arguments():
    result = stacked(np.ones((2, 3)), 2)
    with pytest.raises(ValueError, match="a solve for each of taus"):
        plot.path([3, 2, 1], result)
    with pytest.raises(ValueError, match="intercept=True"):
        plot.path([2, 1], result, names="ab")
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(result)
