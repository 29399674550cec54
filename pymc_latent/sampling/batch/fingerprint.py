"""Hash a model's graph, data and labels, so that a stored fit can be matched to it in any process."""

import dataclasses
import functools
import hashlib
import itertools
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor.shape import Shape, SpecifyShape

from pymc_latent.graph.expression import Graph
from pymc_latent.graph.translate import Translator

_LIBRARIES = ("pymc", "pytensor", "pymc_latent", "numpy", "scipy", "pandas", "builtins", "abc", "typing")
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype, slice, type(...))


def fingerprint(model: Any, settings: Mapping[str, Any]) -> str:
    """Return a hash of a model, its data and the sampling settings, which changes if the fit could change."""
    digest, variables = _Digest(), [*model.basic_RVs, *model.deterministics, *model.potentials]
    parts = [
        [model.free_RVs, model.observed_RVs, model.deterministics, model.potentials, model.data_vars],
        [model.rvs_to_values[rv] for rv in model.observed_RVs],
        [(model.rvs_to_transforms[rv], model.rvs_to_initial_values[rv]) for rv in model.free_RVs],
        {dim: None if labels is None else np.asarray(labels) for dim, labels in model.coords.items()},
        {name: list(dims) for name, dims in model.named_vars_to_dims.items()},
        [variable.name for variable in [*variables, *model.data_vars]],
        settings,
    ]
    text = digest(parts)
    if digest.saw_custom:  # a user's density is attached to the class of its operation, not to the graph
        text += digest(model.logp(sum=False))
    return _hash(text)


def _hash(data: str | bytes) -> str:
    return hashlib.sha256(data.encode(errors="surrogatepass") if isinstance(data, str) else data).hexdigest()


def _is_library(thing: Any) -> bool:
    """Return whether a function or class comes from a known library, so that its name alone identifies it."""
    return (getattr(thing, "__module__", None) or "").partition(".")[0] in _LIBRARIES


def _is_shaped_constant(variable: Variable) -> bool:
    """Return whether a tensor is computed from constants and lengths, and given its shape, as a factory's lags are.

    It is hashed as the array that it holds, so a stored fit matches whichever way that array was written.
    """
    if variable.owner is None or type(variable.owner.op) is not SpecifyShape:
        return False
    shapes = [v for v in ancestors([variable]) if v.owner and type(v.owner.op) is Shape]
    return all(isinstance(v, Constant) for v in ancestors([variable], blockers=shapes) if v.owner is None)


class _Digest:
    """A function object that hashes Python and PyTensor objects by their contents, never by their addresses."""

    def __init__(self) -> None:
        self.saw_custom, self._inputs = False, itertools.count()
        self._seen: dict[int, tuple[Any, str]] = {}

    def __call__(self, thing: Any) -> str:
        if isinstance(thing, _PLAIN):
            return repr(thing)
        if id(thing) not in self._seen:
            if isinstance(thing, Variable):
                self._walk(thing)
            else:
                self._seen[id(thing)] = thing, "itself"
                self._seen[id(thing)] = thing, _hash(self._describe(thing))
        return self._seen[id(thing)][1]

    def _walk(self, root: Variable) -> None:
        """Hash a PyTensor variable and all its ancestors, inputs first, without recursion since a graph can be deep."""
        stack = [root]
        while stack:
            top = stack[-1]
            inputs = top.owner.inputs if top.owner else []
            if waiting := [variable for variable in inputs if id(variable) not in self._seen]:
                stack += waiting
            elif id(stack.pop()) not in self._seen:
                self._seen[id(top)] = top, _hash(f"{top.type} {self._source(top)}")

    def _source(self, variable: Variable) -> str:
        """Return text that identifies how a PyTensor variable gets its value, for use in a hash of the model.

        A computed variable is identified by its operation and inputs, and a constant or shared array by its data. Any
        other variable, such as a random generator, is identified by the order in which it was met.
        """
        if _is_shaped_constant(variable):
            return self(np.asarray(Translator(Graph(), {})(variable), variable.dtype))
        if variable.owner:
            return self([variable.owner.op, variable.index, *variable.owner.inputs])
        if isinstance(variable, Constant):
            return self(variable.data)
        if isinstance(variable, SharedVariable) and hasattr(variable.type, "dtype"):
            return self(variable.get_value(borrow=True))
        return f"input {next(self._inputs)}"  # a random stream, or an argument of an inner graph

    def _describe(self, thing: Any) -> str:
        if isinstance(thing, np.ndarray):
            data = repr(thing.tolist()) if thing.dtype.hasobject else thing.tobytes()
            return f"{thing.dtype} {thing.shape} {_hash(data)}"
        if isinstance(thing, list | tuple):
            return ",".join(map(self, thing))
        if isinstance(thing, Mapping):
            return self(sorted(f"{self(key)}:{self(value)}" for key, value in thing.items()))
        if isinstance(thing, set | frozenset):
            return self(sorted(map(self, thing)))
        if isinstance(thing, types.ModuleType):
            return thing.__name__
        if isinstance(thing, types.CodeType):
            return self([thing.co_code, thing.co_consts, thing.co_names])
        if isinstance(thing, functools.partial):
            return self([thing.func, thing.args, thing.keywords])
        if isinstance(thing, types.MethodType | staticmethod | classmethod):
            return self([thing.__func__, getattr(thing, "__self__", None)])
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        if isinstance(thing, type):
            return self._class(thing)
        if hasattr(thing, "__array__"):
            return self(np.asarray(thing))
        return self([type(thing), getattr(thing, "__name__", None), self._attributes(thing)])

    def _function(self, function: types.FunctionType) -> str:
        """Return a hash of a Python function that changes if the function's behaviour could change.

        It covers the code, the default arguments, the closure and the globals that the function uses. A function from a
        known library, such as PyMC or NumPy, is identified by its name and closure alone.
        """
        captured = [cell.cell_contents for cell in function.__closure__ or ()]
        if _is_library(function):
            return self([function.__qualname__, captured])
        codes, names = [function.__code__], set()
        for code in codes:
            codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
            names |= set(code.co_names)
        used = {name: function.__globals__[name] for name in names if name in function.__globals__}
        return self([function.__code__, function.__defaults__, function.__kwdefaults__, captured, used])

    def _class(self, cls: type) -> str:
        own = [base for base in cls.__mro__ if not _is_library(base)]
        self.saw_custom |= issubclass(cls, Op) and (bool(own) or "Custom" in cls.__name__)
        kinds = (types.FunctionType, staticmethod, classmethod, *_PLAIN)
        members = [
            {k: v for k, v in vars(base).items() if isinstance(v, kinds) and (callable(v) or k[:2] != "__")}
            for base in own
        ]
        return self([cls.__name__, members])

    def _attributes(self, thing: Any) -> Any:
        """Return the attributes that determine an object's behaviour, leaving out caches."""
        props, fields = getattr(thing, "__props__", None), getattr(thing, "__dict__", {})
        if isinstance(thing, Scan):
            props = ("info",)
        elif dataclasses.is_dataclass(thing):
            props = [field.name for field in dataclasses.fields(thing)]
        if props is not None:
            fields = {name: getattr(thing, name) for name in props}
        elif isinstance(thing, Op) or type(thing).__module__.startswith("pytensor."):
            # The other attributes of PyTensor's objects are caches, which fill as a process runs.
            wanted = (types.FunctionType, Op, list, tuple, *_PLAIN[1:])
            fields = {
                name: value
                for name, value in fields.items()
                if not _is_library(type(thing))
                or isinstance(value, types.FunctionType)
                or (name[0] != "_" and isinstance(value, wanted))
            }
        if isinstance(thing, HasInnerGraph):
            return [fields, list(thing.inner_inputs), list(thing.inner_outputs)]
        return fields
