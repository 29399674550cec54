"""Writes model k, as a short program, from seed k alone."""

import re
from dataclasses import dataclass, field

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import scipy.sparse
from pytensor import sparse
from pytensor.ifelse import ifelse

import pymc_latent as pml
from tests.differential import laws
from tests.differential.adapter import LIMITS
from tests.differential.forms import AT_LIMITS, FORMS, SLOTS
from tests.differential.recursions import HELPERS, RECURSIONS

PERIOD = 20  # of this many seeds, one has a size at a limit and one is refilled with new data
LOOP_SEEDS = 1_000_000  # from this seed on, each model has a loop
_AT_LIMIT, _REFILLED = 7, 13
_STRIDE = 37  # a prime, so that neighbouring seeds take entries from all over a catalogue

NAMES = {
    "np": np,
    "pm": pm,
    "pmd": pmd,
    "pml": pml,
    "pt": pt,
    "pytensor": pytensor,
    "scipy": scipy,
    "sparse": sparse,
    "ifelse": ifelse,
    "transforms": pm.distributions.transforms,
    "weights": lambda p: pt.stack([p, 1 - p]),
    "PYMC6": int(pm.__version__.split(".")[0]) >= 6,
    "NEIGHBOURS": np.eye(3, k=1, dtype=int) + np.eye(3, k=-1, dtype=int),
    "CORRELATION": np.array([[1, 0.4], [0.4, 1]]),
    **HELPERS,
}
_NUMBERS = dict.fromkeys(["real", "mean"], (-1, 1)) | dict.fromkeys(["pos", "scale"], (0.5, 2))
_NUMBERS |= dict.fromkeys(["unit", "prob"], (0.2, 0.8))
_INPUTS = {
    "series": laws.REAL.data,
    "pairs": laws.PAIRS.data,
    "counts": laws.COUNT.data,
    "groups": laws.FEW.data,
    "flags": laws.BINARY.data,
    "bound": "rng.uniform(0.1, 3)",
}
_VARIANCES = ["pm.InverseGamma('v', 3, 2)"] * 3 + ["pm.Gamma('v', 3, 2)", "pm.HalfNormal('v', 1.3)"]
# A flat prior is cheap to rewrite, and does not drown the other terms at an extreme point.
_FREE = ["c = pm.Flat('c', initval=0.3)"] * 3 + ["c = pm.Normal('c', 0.3, 90)"]
_ARGUMENTS = ["pm.Flat('z', shape=n, initval=np.linspace(0.3, 0.9, n))"] * 2 + ["c + x", "c * x"]
_FORM_USES = ["pm.Potential('p', -f)"] * 3 + ["pm.Normal('p', b + f, 1.3, observed=$series)", ""]


@dataclass
class Recipe:
    """A model's source text, and the source text of its data. Edition 0 of the data is the one it is built with."""

    seed: int
    length: int
    refilled: bool
    lines: list[str] = field(default_factory=list)
    inputs: dict[str, str] = field(default_factory=dict)
    entries: list[str] = field(default_factory=list)  # of the catalogues, that it uses

    @property
    def source(self):
        return "\n".join(self.lines)

    @property
    def has_pymc_density(self):
        return laws.DATA_IN_A_BOUND_ALONE not in self.entries

    def data(self, edition=0, longer=0):
        scope = {"np": np, "n": self.length + longer, "rng": np.random.default_rng([self.seed, edition])}
        return {name: eval(text, scope) for name, text in self.inputs.items()}

    def build(self, data=None):
        with pm.Model() as model:
            exec(self.source, NAMES | {"model": model, "data": self.data() if data is None else data})
        return model

    def __str__(self):
        data = [f"# data[{name!r}] = {np.asarray(value).round(3).tolist()}" for name, value in self.data().items()]
        return "\n".join([*data, self.source])


def generate(seed):
    return _Writer(seed).write()


def _in_turn(catalogue, turn):
    """Every entry comes once in each `len(catalogue)` turns."""
    order = sorted(range(len(catalogue)), key=lambda k: k % _STRIDE)
    return catalogue[order[turn % len(catalogue)]]


class _Writer:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.recipe = Recipe(
            seed, int(self.rng.integers(4, 7)), refilled=seed % PERIOD == _REFILLED and seed < LOOP_SEEDS
        )

    def write(self):
        cycle, place = divmod(self.recipe.seed, PERIOD)
        self.parameters()
        if self.recipe.seed >= LOOP_SEEDS:
            self.topic(_in_turn(RECURSIONS, self.recipe.seed - LOOP_SEEDS))
        elif place == _AT_LIMIT:
            self.regression()
            self.at_limit(cycle)
        elif place == _REFILLED:
            self.regression()
            self.entry(_in_turn([laws.DATA_IN_A_BOUND_ALONE, *laws.DATA_USES], cycle))
        else:
            turn = cycle * (PERIOD - 2) + place - (place > _AT_LIMIT) - (place > _REFILLED)
            self.topic(_in_turn([*laws.LAWS, *laws.PROGRAMS, *laws.DATA_USES], turn))
            self.form(_in_turn(FORMS, turn))
        if re.search(r"\bc\b(?!=)", self.recipe.source):
            self.recipe.lines.insert(0, self.pick(_FREE))
        return self.recipe

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def chance(self, probability):
        return self.rng.random() < probability

    def line(self, text):
        self.recipe.lines.append(re.sub(r"\$(\w+)", lambda slot: self.fill(slot[1]), text))

    def entry(self, text):
        self.recipe.entries.append(text)
        self.line(text)

    def fill(self, slot):
        if slot in _INPUTS:
            return self.input(_INPUTS[slot])
        if slot not in _NUMBERS or self.chance(0.6):
            return f"({self.pick(SLOTS[slot])})"
        if self.chance(0.4):
            return self.input(f"rng.uniform{_NUMBERS[slot]}", shared=True)
        return f"({self.rng.uniform(*_NUMBERS[slot]):.2f})"

    def input(self, text, shared=None):
        """Source text that refers to new data, which are an array or a `pm.Data`."""
        name = f"d{len(self.recipe.inputs)}"
        self.recipe.inputs[name] = text
        shared = self.recipe.refilled or self.chance(0.4) if shared is None else shared
        return f"pm.Data({name!r}, data[{name!r}])" if shared else f"data[{name!r}]"

    def observations(self, support):
        """Some have a missing value, or are in single precision."""
        if not self.recipe.refilled and support.shape in ("n", "(n, 2)") and self.chance(0.15):
            whole = f"(whole := {support.data})"
            mask = "np.arange(whole.size).reshape(whole.shape) == 1"
            return self.input(f"np.ma.masked_array({whole}, {mask})", shared=False)
        if support in (laws.REAL, laws.POSITIVE) and self.recipe.seed < LOOP_SEEDS and self.chance(0.1):
            return self.input(f"{support.data}.astype('float32')")
        return self.input(support.data)

    def parameters(self):
        kinds = [laws.REAL.data] * 8 + [f"{laws.REAL.data}.astype('float32')", "rng.choice([-2, -1, 1, 2, 3], n)"]
        # In single precision no gradient is compared, and that is the point of a model with a loop.
        x = self.input(self.pick(kinds) if self.recipe.seed < LOOP_SEEDS else laws.REAL.data)
        self.line(f"x = {x}" if "pm.Data" in x else f"x = pt.as_tensor({x})")
        self.line("n = x.shape[0]" if self.recipe.refilled else f"n = {self.recipe.length}")
        self.line("b = pm.Normal('b', 0.2, 3)")
        self.line(f"v = {self.pick(_VARIANCES)}")

    def regression(self, mean="b * x"):
        """The part that every model has, and that we recognise."""
        spread = self.pick(["sigma=pt.sqrt(v)", "sigma=v**0.5", "tau=v"])
        self.line(f"y = pm.Normal('y', {mean}, {spread}, observed={self.observations(laws.REAL)}, shape=n)")

    def at_limit(self, turn):
        lap, place = divmod(turn, len(AT_LIMITS))
        name = list(AT_LIMITS)[place]
        self.line(f"k = {LIMITS[name] + (1, 0, -1)[lap % 3]}  # at the limit on {name}")
        self.entry(AT_LIMITS[name])

    def topic(self, law):
        if isinstance(law, str):
            self.regression()
            return self.entry(law)
        self.recipe.entries.append(law.call)
        family, arguments = law.call.removesuffix(")").split("(", 1)
        parts = ["'w'", arguments, law.support.shape and f"shape={law.support.shape}"]
        call = f"w = {family}({', '.join(filter(None, parts))}"
        if law.support.data and self.chance(0.5):
            self.regression()
            return self.line(f"{call}, observed={self.observations(law.support)})")
        self.line(f"{call})")
        seen = {"n": "w", "(n, 2)": "w[:, 0]"}.get(law.support.shape, "w.ravel()[1]")
        self.regression(f"b * x + {seen}")

    def form(self, form):
        self.recipe.entries.append(form)
        self.line(f"t = {self.pick(_ARGUMENTS)}")
        self.line(f"f = pm.Deterministic('f', {form})")
        if use := self.pick(_FORM_USES):
            self.line(use)
