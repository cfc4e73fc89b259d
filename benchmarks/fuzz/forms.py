"""The forms that problems are drawn in. Problems of one form share their compiled code."""

from typing import NamedTuple

from benchmarks.fuzz.rewritten import WAYS


class Form(NamedTuple):
    """Named as `route-loss-penalty-shape`, followed by any of the flags below."""

    name: str
    route: str
    loss: str
    penalty: str
    shape: str
    float32: bool
    l2: bool
    mu: bool  # under `jit`, always smoothed; eager forms draw mu for each problem
    intercept: bool
    odd: bool  # the matrix is stored in an unusual layout
    mean: bool  # the means of some columns dwarf their spreads; needs `intercept`
    inf: bool  # some weights of the penalty are infinite
    box: bool  # there are bounds
    eq: bool  # there are equality constraints
    complex: bool  # the data and the unknowns are complex

    @property
    def way(self) -> str | None:
        """How a lambda is rewritten, if one of `WAYS` is a flag. With "bcoo" its data is sparse."""
        return next((flag for flag in self.name.split("-")[4:] if flag in WAYS), None)

    @classmethod
    def named(cls, name: str) -> "Form":
        route, loss, penalty, shape, *rest = name.split("-")
        known = "f32", "l2", "mu", "intercept", "odd", "mean", "inf", "box", "eq", "complex"
        flags = (flag in rest for flag in known)
        return cls(name, route, loss, penalty, shape, *flags)


# "any" draws up to 32 rows and 30 columns, all of which the working-set driver pads to one size.
# "long" has more columns than the first working set and the first preconditioner hold.
SHAPES = {"tiny": (6, 3), "tall": (24, 12), "wide": (9, 20), "long": (16, 136)}
IMAGE = 3, 4  # the columns of "tall", under isotropic total variation

_NAMES = """
dense-squares-l1-any            dense-squares-l1-any-l2         dense-squares-l1-any-f32
dense-squares-l1-long           dense-squares-group-any         dense-tasks-group-any
dense-logistic-l1-any           dense-logistic-l1-any-f32       dense-logistic-l1-long
dense-logistic-group-any-l2     dense-poisson-l1-any            dense-huber-l1-any
dense-sqhinge-l1-any              dense-multinomial-l1-tall
dense-multinomial-group-wide-intercept
sparse-squares-l1-any           sparse-logistic-l1-any          sparse-huber-group-any-l2
sparse-poisson-l1-any-f32       sparse-sqhinge-l1-any-l2          rows-poisson-l1-tall
lambda-squares-l1-tall          lambda-squares-l1-wide-l2       lambda-squares-group-wide-f32
lambda-logistic-l1-wide         lambda-huber-l1-tall            lambda-multinomial-l1-tiny
opaque-squares-l1-tall          opaque-squares-l1-wide          opaque-squares-l1-long
opaque-squares-l1-tall-f32      opaque-logistic-l1-tall         opaque-logistic-group-wide
opaque-poisson-l1-tiny          opaque-sqhinge-l1-wide            opaque-huber-l1-tiny-f32
jit-squares-l1-wide             jit-squares-l1-tall-mu          jit-logistic-l1-tall-intercept
jit-logistic-l1-wide-f32-mu     jit-poisson-group-tall-l2       jit-huber-l1-wide-intercept
jitsparse-squares-l1-tall-f32   jitsparse-sqhinge-l1-tall         jitlambda-logistic-l1-tall-l2
dense-squares-tv-tall           dense-squares-analysis-wide     dense-logistic-tv-wide-l2
opaque-squares-tv-wide          jit-huber-analysis-tall-mu      dense-squares-tv-tall-f32
dense-binomial-l1-any           sparse-binomial-group-any-l2    jit-binomial-l1-tall-f32
dense-tweedie-l1-any            sparse-tweedie-l1-any-f32       jit-tweedie-l1-wide-intercept
dense-efron-l1-any              dense-breslow-group-any-l2      sparse-efron-l1-any
dense-efron-l1-any-f32          jit-efron-l1-tall               dense-breslow-tv-tall
lambda-squares-l1-wide-tilted   lambda-logistic-l1-tall-scaled  lambda-huber-group-wide-indexed
lambda-squares-l1-tall-form     lambda-squares-l1-long-form     lambda-squares-l1-wide-l2-form-bcoo
lambda-squares-l1-tall-coupled  lambda-logistic-l1-wide-coupled lambda-squares-l1-wide-coupled-bcoo
lambda-poisson-l1-tall-beside-bcoo          jitlambda-logistic-l1-tall-stacked
jitlambda-squares-l1-tall-form-bcoo
sparse-squares-l1-any-odd       lambda-logistic-l1-tall-odd     jitsparse-squares-l1-tiny-odd
vmap-squares-l1-any             vmap-logistic-group-any         jitvmap-squares-l1-wide
dense-squares-l1-any-intercept-mean         sparse-squares-l1-any-intercept-mean
dense-logistic-l1-any-intercept-mean        dense-squares-l1-any-f32-intercept-mean
jit-squares-l1-tall-intercept-mean          jitsparse-logistic-l1-tall-intercept-mean
lambda-rate-l1-tall             opaque-rate-l1-tall             rows-rate-l1-wide
lambda-steep-l1-tall            opaque-steep-l1-tiny            jitlambda-steep-l1-tall
dense-squares-l1-any-inf        sparse-logistic-group-any-inf   opaque-squares-l1-wide-inf
jit-squares-l1-tall-mu-inf
dense-squares-l1-any-box        dense-logistic-l1-any-box       dense-squares-l1-long-box
sparse-huber-l1-any-f32-box     opaque-poisson-l1-tall-box      jitlambda-squares-l1-wide-box
dense-squares-group-any-box     dense-squares-tv-tall-box       dense-squares-sparsegroup-any
vmap-logistic-sparsegroup-long  opaque-squares-sparsegroup-tall-box
dense-quantile-l1-any           dense-quantile-l1-any-l2        dense-quantile-l1-any-f32
dense-quantile-l1-long          sparse-quantile-l1-any          dense-quantile-l1-any-box
jit-quantile-l1-tall-intercept  jitsparse-quantile-l1-wide-mu   vmap-quantile-l1-tall
dense-quantile-l1-any-inf       dense-quantile-l1-any-intercept-mean
dense-hinge-l1-any              sparse-hinge-l1-any-l2          dense-hinge-l1-any-f32
dense-hinge-l1-any-box          jit-hinge-l1-wide-intercept
dense-squares-l1-tall-eq        dense-squares-l1-wide-box-eq    dense-squares-l1-tall-f32-eq
dense-squares-l1-long-eq        sparse-huber-l1-wide-inf-eq     dense-logistic-l1-tall-intercept-eq
dense-quantile-l1-tall-box-eq   lambda-squares-l1-wide-l2-eq    opaque-squares-l1-tall-box-eq
jit-squares-l1-wide-eq          vmap-squares-l1-tall-eq         dense-squares-mcp-tall-eq
dense-squares-mcp-any           dense-squares-scad-any          dense-squares-mcp-any-f32
dense-squares-scad-long         sparse-logistic-mcp-any-l2      dense-huber-scad-any-box
dense-quantile-mcp-any          dense-hinge-scad-any            opaque-squares-mcp-tall
jit-squares-scad-wide-inf
dense-squares-l1-any-complex    sparse-squares-l1-any-l2-complex
dense-squares-group-any-complex dense-squares-l1-any-f32-complex
lambda-squares-l1-tall-complex  jit-squares-l1-wide-complex     dense-squares-mcp-tall-complex
operator-squares-l1-wide        operator-squares-l1-long        operator-squares-l1-tall-f32
operator-squares-l1-wide-complex            operator-logistic-group-tall-intercept
operator-quantile-l1-tall       operator-squares-l1-tall-eq     jitoperator-poisson-l1-tall-box
operator-squares-image-tall     sparse-huber-tv-tall            jit-squares-tv-wide
dense-pursuit-l1-any            dense-pursuit-l1-long           dense-pursuit-l1-wide-f32
sparse-pursuit-l1-wide-inf      dense-pursuit-l1-wide-complex   jit-pursuit-l1-wide
operator-pursuit-l1-wide        dense-budget-l1-any             dense-budget-l1-any-f32
sparse-budget-l1-any-inf        jit-budget-l1-tall              operator-budget-l1-wide-complex
lambda-cauchy-l1-tall           opaque-cauchy-l1-wide-box       lambda-cauchy-group-tall
opaque-cauchy-l1-tall-f32       jitlambda-cauchy-l1-tall-l2     lambda-cauchy-mcp-tall
rows-cauchy-l1-tall-intercept   lambda-phase-l1-tall            opaque-phase-l1-wide
"""
FORMS = {name: Form.named(name) for name in _NAMES.split()}
