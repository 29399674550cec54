"""Random ways to sample a generated model: the default steps, steps picked by hand, and lowered size limits."""

import contextlib
from dataclasses import replace
from unittest import mock

import pymc as pm
from scipy import stats

import pymc_latent as pml
from pymc_latent import limits
from pymc_latent.blocks.self_check import FailedCheck
from pymc_latent.graph.errors import ReaderFault, Unsampleable
from pymc_latent.sampling.planning.assign import Plan
from pymc_latent.steps.compiled import Refusal
from tests.transitions.models import THEMES

# Values at which small models take the shortcuts that are meant for large ones, and rare moves are common.
_LOW_LIMITS = {"JOINT": 0, "PARAMETERS": 2, "LAGS": 1, "MIXTURE": 0, "REGRESSION": 0, "SUMMED_OUT": 0}
_CONSTANTS = {
    "pymc_latent.sweep.marginal._GAIN": 0,
    "pymc_latent.blocks.precision.wide_rows._NARROWEST": 8,
    "pymc_latent.sweep.decisions._RELABEL_SHARE": 1.0,  # a fault in a rare move is too faint to see
}
_ATTEMPTS = 5  # at a step by hand, most of which are refused


@contextlib.contextmanager
def lowered_limits(rng):
    with contextlib.ExitStack() as stack:
        for name, most in _LOW_LIMITS.items():
            if rng.random() < 0.5:
                stack.enter_context(mock.patch.object(limits, name, replace(getattr(limits, name), most=most)))
        for name, value in _CONSTANTS.items():
            if rng.random() < 0.7:
                stack.enter_context(mock.patch(name, value))
        # Weak data would make these moves rare, and would seldom look pegged.
        stack.enter_context(mock.patch.multiple("pymc_latent.sweep.volatilities", _LEAST_SHARE=0.5, _PAIR_SHARE=0.5))
        stack.enter_context(mock.patch("pymc_latent.blocks.multivariate.pegs._PEGGED", 0.0))
        # A discrete parameter with more than four values then takes Metropolis moves too.
        stack.enter_context(mock.patch("pymc_latent.sweep.discrete.enumeration._MOVES", 2))
        stack.enter_context(mock.patch.object(limits, "ENUMERATING", replace(limits.ENUMERATING, most=0)))
        yield


def _derived(variables, model, **keywords):
    return pml.Gibbs(variables, model=model, **keywords)


def _offers(model, roles, rng):
    """List steps that might suit the model, each as a class, its variables and its keywords."""

    def of(*wanted):
        return [model[name] for role in wanted for name in roles[role]]

    def some(*wanted):
        return [variable for variable in of(*wanted) if rng.random() < 0.7]

    def pick(*options):
        return options[rng.integers(len(options))]

    scalars, gaussian = ("parameter", "scale", "angle"), of("path", "coefficient")
    path_options = {"method": pick(None, "ffbs", "ffbs", "durbin-koopman"), "mixture": pick(None, 7, 24)}
    path_options["moves"] = pick(None, 1, 1)  # many moves forget their start, which hides a fault in their order
    offers = [
        (pml.ConjugateNormal, some("coefficient", "path"), {}),
        (pml.ConjugateVariance, of("scale")[:1], {}),
        (pml.ConjugateCovariance, of("covariance"), {}),
        (pml.SingleSite, of("path", "coefficient", "censored")[:1], {}),
        (pml.TobitAugmentation, of("censored"), {}),
        (pml.KSCIndicators, of("indicator", "switch")[:1], {}),
        (pml.DiscreteFFBS, of("chain", "indicator")[:1], {}),
        (pml.SpikeAndSlab, of("switch")[:1], {"integrate": gaussian}),
        (pml.CompiledMetropolis, some(*scalars), {"moves": pick(None, 0, 2)}),
        (pml.CompiledNUTS, some(*scalars, "coefficient"), {}),
    ]
    if of("path"):
        offers += [(pml.FFBS, of("path") + some(*scalars, "coefficient"), path_options)] * 2
        offers += [
            (pml.FFBS, of("path")[:1], path_options),
            (pml.CompiledMetropolis, of("chain"), {"integrate": gaussian}),
        ]
    offers += [(_derived, of("conjugate")[:1], {})]
    offers += [(_derived, of("whole")[:1], {"integrate": given}) for given in ([], gaussian, of("conjugate"))]
    for integrate in filter(None, [gaussian, of("chain", "indicator")[:1], of("conjugate")[:1]]):
        offers += [
            (cls, some(*scalars), {"integrate": integrate}) for cls in (pml.CompiledMetropolis, pml.CompiledNUTS)
        ]
    return [offer for offer in offers if offer[1]]


@contextlib.contextmanager
def _may_be_declined():
    """A step may decline what it is offered, but not through a fault of its own."""
    try:
        yield
    except Refusal as refusal:
        if isinstance(refusal.reason, ReaderFault | FailedCheck):
            raise


def _by_hand(model, roles, rng):
    """Return up to two compiled steps that accept what they are offered."""
    steps, offers = [], _offers(model, roles, rng)
    with _may_be_declined():  # few models have factors, so this is offered to all
        gaussian = [model[name] for name in roles["path"] + roles["coefficient"]]
        steps += [pml.Interweave(gaussian, model)] if len(gaussian) > 1 else []
    for k in rng.permutation(len(offers))[:_ATTEMPTS]:
        cls, variables, keywords = offers[k]
        with _may_be_declined():
            steps += [cls(variables, model, **keywords)] if len(steps) < 2 else []
    return steps


def _in_python(model, roles, turn):
    """Return one step for a scalar that evaluates PyMC's density, and a limit that it keeps the scalar above."""
    variable = model[(roles["angle"] or roles["parameter"])[-1]]
    bounded_noise = stats.uniform(-0.15, 0.3)
    options = [
        lambda: pml.IndependenceMetropolis([variable], model),
        lambda: pml.IndependenceMetropolis([variable], model, proposal=stats.t(4, 0.3, 1.5)),
        lambda: pml.AcceptRejectMetropolis([variable], model),
        lambda: pml.AutoregressiveMetropolis([variable], model),
        lambda: pml.AutoregressiveMetropolis([variable], model, coefficient=0.3, noise=bounded_noise),
        lambda: pml.AutoregressiveMetropolis([variable], model, coefficient=1, center=0, noise=stats.uniform(-2, 4)),
        lambda: pm.Metropolis([variable], model=model),
        lambda: pml.RandomScan([pml.CompiledMetropolis([variable], model), pm.Metropolis([variable], model=model)]),
    ]
    if (turn := turn % (len(options) + 1)) < len(options):
        return options[turn](), {}
    return pml.RestrictedGibbs([pml.CompiledMetropolis([variable], model)], variable > 0, model), {variable.name: 0}


def choose_steps(model, builder, rng):
    """Return all the steps of a sweep in random order, and the lower limits that they put on some variables."""
    given, floors = [], {}
    if builder.words[0] == "few_scalars":
        step, floors = _in_python(model, builder.roles, turn=builder.seed // len(THEMES))
        given = [step]
    elif builder.conditionals:
        given = [pml.Gibbs(model[name], state(), model) for name, state in builder.conditionals.items()]
    elif rng.random() < 0.5:
        given = _by_hand(model, builder.roles, rng)
    try:
        plan = Plan(model, given)
    except Unsampleable:  # those steps leave a path with singular noise no way to move
        plan = Plan(model, None)
    steps = plan.all_steps()
    return [steps[k] for k in rng.permutation(len(steps))], floors
