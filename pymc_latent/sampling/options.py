"""Validate the keywords of `pm.sample` that `pml.sample` takes as `**kwargs`, and put them in a standard form."""

import difflib
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm

from pymc_latent._compat import PROGRESS_BARS, RENAMED_KEYWORDS, STEP_METHODS, with_backend
from pymc_latent.data.notices import warn
from pymc_latent.steps.nuts import checked_tuning

_NUTS_SAMPLERS = (None, "pymc", "nutpie", "numpyro", "blackjax")
_LOG_DENSITIES = ("log_likelihood", "log_prior")
# The `idata_kwargs` that the result of a compiled sweep can honour.
_COMPILED_IDATA = {*_LOG_DENSITIES, "coords", "dims", "include_transformed", "save_warmup"}
# Arguments of a step that PyMC fills in itself.
_SUPPLIED = {"self", "vars", "model", "initial_point", "compile_kwargs"}
_COMPILED_NUTS = {"target_accept", "max_treedepth"}
_JITTERED = ("auto", "jitter+adapt_diag", "jitter+adapt_diag_grad", "jitter+adapt_full")  # as our starts are
_SEED_WORDS = 4  # of 32 bits, taken from a `RandomState`


@dataclass(frozen=True)
class Options:
    """The validated keywords of `pm.sample` that a user passed to `pml.sample`.

    `idata` holds `idata_kwargs`, `steps` holds the keywords for each step method by its name, such as `nuts`, and
    `keywords` holds the rest.
    """

    keywords: dict[str, Any] = field(default_factory=dict)
    idata: dict[str, Any] = field(default_factory=dict)
    steps: dict[str, dict[str, Any]] = field(default_factory=dict)

    @staticmethod
    def checked(given: Mapping[str, Any]) -> "Options":
        """Validate keywords of `pm.sample` and return them as `Options`. An unknown one raises a `ValueError`.

        As in `pm.sample`, a keyword of NUTS may be given on its own or inside `nuts={...}`.
        """
        methods = {method.name: method for method in STEP_METHODS}
        own, of_nuts = _arguments(pm.sample), _step_arguments(pm.NUTS)
        _require_known(given, {*own, *methods, *of_nuts, "thin", "target_ess"}, "`pml.sample`")
        keywords = {name: value for name, value in given.items() if name in own and value is not None}
        steps = {name: _dict(name, value) for name, value in given.items() if name in methods}
        for name in [name for name in given if name in of_nuts - own]:
            if name in steps.setdefault("nuts", {}):
                raise ValueError(f"`{name}` is given twice: on its own and in `nuts`.")
            steps["nuts"][name] = given[name]
        idata = _dict("idata_kwargs", keywords.pop("idata_kwargs", None))
        _require_known(idata, _arguments(pm.to_inference_data) - {"trace"}, "`idata_kwargs`")
        compiling = _dict("compile_kwargs", keywords.pop("compile_kwargs", None))
        keywords["compile_kwargs"] = with_backend(keywords.pop("backend", None), compiling)
        options = Options(keywords, idata, steps)
        options._require_valid()
        for name, arguments in steps.items():
            if not (name == "nuts" and options.external_sampler):
                _require_known(arguments, _step_arguments(methods[name]), f"`{name}`")
        return options

    def _require_valid(self) -> None:
        if (sampler := self.keywords.get("nuts_sampler")) not in _NUTS_SAMPLERS:
            raise ValueError(f"`nuts_sampler` must be one of {_NUTS_SAMPLERS}, not {sampler!r}.")
        if "callback" in self.keywords and not callable(self.keywords["callback"]):
            raise ValueError("`callback` must be a function of `trace` and `draw`.")
        if "trace" in self.keywords and not any(hasattr(self.keywords["trace"], n) for n in ("setup", "init_trace")):
            raise ValueError("`trace` must be one of PyMC's backends. To store only some variables, use `var_names`.")
        for name in ("coords", "dims"):
            _dict(f"idata_kwargs[{name!r}]", self.idata.get(name))
        if self.external_sampler and self._through_traces:
            name = self._through_traces[0]
            raise ValueError(f"`{name}` needs PyMC's traces, which `nuts_sampler={sampler!r}` does not use.")

    @property
    def _through_traces(self) -> list[str]:
        """The names of the user's options that work only with PyMC's trace objects.

        They are `callback`, `trace`, and `return_inferencedata` if it is False.
        """
        asked: list[str] = [name for name in ("callback", "trace") if name in self.keywords]
        return asked if self.returns_inferencedata else [*asked, "return_inferencedata"]

    @property
    def needs_pymc(self) -> bool:
        """Whether an option, such as `callback` or `trace`, requires the steps to run inside `pm.sample`."""
        return bool(self._through_traces or self.idata.keys() - _COMPILED_IDATA)

    @property
    def external_sampler(self) -> str | None:
        """The name of the NUTS sampler that the user asked for, such as nutpie, or None if it is PyMC's own."""
        sampler = self.keywords.get("nuts_sampler")
        return None if sampler == "pymc" else sampler

    @property
    def nuts_tuning(self) -> dict[str, Any]:
        """The user's `target_accept` and `max_treedepth`, where given: the NUTS keywords that our NUTS takes too."""
        given = {name: value for name, value in self.steps.get("nuts", {}).items() if name in _COMPILED_NUTS}
        checked = checked_tuning(**given)
        return {name: getattr(checked, name) for name in given}

    @property
    def compiled_nuts(self) -> bool:
        """Whether the user's options allow the library's compiled NUTS to be used in place of PyMC's.

        They do not if the user named a `nuts_sampler`, or gave an `init` method or a NUTS keyword that only PyMC's NUTS
        supports.
        """
        given, init = self.steps.get("nuts", {}), self.keywords.get("init", "auto")
        return "nuts_sampler" not in self.keywords and init in _JITTERED and given.keys() <= _COMPILED_NUTS

    @property
    def suit_nutpie(self) -> bool:
        """Whether the model may be sampled by nutpie without losing any option that the user gave."""
        asked = self.needs_pymc or self.keeps_warmup or self.idata or self.compile_kwargs or "mp_ctx" in self.keywords
        return not asked and self.compiled_nuts and self.nuts_tuning.keys() <= {"target_accept"}

    @property
    def returns_inferencedata(self) -> bool:
        return bool(self.keywords.get("return_inferencedata", True))

    @property
    def keeps_warmup(self) -> bool:
        return not self.keywords.get("discard_tuned_samples", True) and self.idata.get("save_warmup") is not False

    @property
    def quiet(self) -> bool:
        return bool(self.keywords.get("quiet"))

    @property
    def compile_kwargs(self) -> dict[str, Any]:
        return dict(self.keywords.get("compile_kwargs", {}))

    @property
    def log_densities(self) -> dict[str, Any]:
        """The user's requests for `log_likelihood` and `log_prior` groups, taken from `idata_kwargs`.

        Each requested group maps to True, for all its variables, or to the names of the variables wanted.
        """
        return {group: self.idata[group] for group in _LOG_DENSITIES if self.idata.get(group)}

    def for_pymc(self) -> dict[str, Any]:
        """Return the user's keyword arguments that are to be passed on to `pm.sample`.

        Keywords for step methods are left out. So are requests for `log_likelihood` and `log_prior`, since the library
        computes those groups itself, after thinning.
        """
        idata = {name: value for name, value in self.idata.items() if name not in _LOG_DENSITIES}
        return self.keywords | {"compile_kwargs": self.compile_kwargs, "idata_kwargs": idata or None}


def renamed(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments with PyMC's deprecated names replaced by the current ones.

    Each replacement gives a `FutureWarning`.
    """
    present = dict(given)
    for old, new in RENAMED_KEYWORDS.items():
        if (value := present.pop(old, None)) is not None:
            if present.get(new) is not None:
                raise ValueError(f"`{old}` is an old name of `{new}`. Give only one of them.")
            warn(f"PyMC has deprecated `{old}`. Use `{new}`.", FutureWarning)
            present[new] = value
    return present


def checked_seed(random_seed: Any) -> Any:
    """Validate `random_seed`, and return a seed that NumPy's `default_rng` accepts. None gives fresh entropy."""
    if random_seed is None:
        return np.random.SeedSequence().entropy
    if isinstance(random_seed, np.random.RandomState):
        return random_seed.randint(2**32, size=_SEED_WORDS, dtype=np.uint32)
    try:
        np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        kinds = "a whole number from 0, a list of them, or a NumPy generator"
        raise ValueError(f"`random_seed` must be {kinds}, not {random_seed!r}.") from None
    return random_seed


def require_progressbar(progressbar: Any) -> None:
    if isinstance(progressbar, str) and progressbar not in PROGRESS_BARS:
        raise ValueError(f"`progressbar` must be True, False or one of {PROGRESS_BARS}, not {progressbar!r}.")


def _arguments(function: Callable[..., Any]) -> set[str]:
    parameters = inspect.signature(function).parameters.values()
    return {p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def _step_arguments(method: type) -> set[str]:
    """Return the names of the keyword arguments that a user may pass to a PyMC step class.

    They are `mode` and the constructor arguments of the class and its base classes, except those that PyMC supplies
    itself, such as `vars` and `model`.
    """
    constructors = [vars(base)["__init__"] for base in method.__mro__[:-1] if "__init__" in vars(base)]
    return {"mode"}.union(*map(_arguments, constructors)) - _SUPPLIED


def _dict(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping | None):
        raise ValueError(f"`{name}` must be a dict, not {value!r}.")
    return dict(value or {})


def _require_known(names: Collection[str], known: Collection[str], owner: str) -> None:
    """Raise a `ValueError` for a keyword that is not in `known`, and suggest the nearest one that is."""
    for name in names:
        if name not in known:
            hint = "".join(f" Did you mean `{close}`?" for close in difflib.get_close_matches(str(name), known, n=1))
            raise ValueError(f"{owner} takes no `{name}` under PyMC {pm.__version__}.{hint}")
