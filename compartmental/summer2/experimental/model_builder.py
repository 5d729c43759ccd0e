"""Parameters declared as the fields of nested classes, usually pydantic 1's, and named by where they lie."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any, ClassVar, Self

import jax
import numpy as np

from compartmental.summer2._checks import DeclarationError
from compartmental.summer2._values import flatten, select
from compartmental.summer2.model import CompartmentalModel
from compartmental.summer2.parameters import Function, Parameter

__all__ = [
    "ConcreteParameter",
    "ModelBuilder",
    "ParamStruct",
    "is_real",
    "label_parameters",
    "parameter_array_class",
    "parameter_class",
]

_Constraint = Callable[[Any], Any]


class ParamStruct:
    """A base for classes whose fields hold parameters."""


class ConcreteParameter(Parameter):
    """A parameter that carries a `value`. It has no key until a `ModelBuilder` gives it one."""

    constraint: ClassVar[Callable[..., Any]]
    type_validator: ClassVar[Callable[..., Any]]
    description: ClassVar[str | None] = None
    full_description: ClassVar[str | None] = None

    def __init__(self, value: Any) -> None:
        super().__init__(None)  # type: ignore[arg-type]
        self.value = type(self).type_validator(value)

    @classmethod
    def validate(cls, value: Any) -> Self:
        """A parameter with this value, if the constraint allows it."""
        is_single = cls.type_validator is float
        if is_single and not is_real(value):
            raise TypeError(f"{cls.description or 'the parameter'} must be a number, not {value!r}.")
        if refused := [each for each in ([value] if is_single else np.array(value)) if not cls.constraint(each)]:
            raise ValueError(f"{cls.description or 'the parameter'} cannot be {refused[0]}: its constraint forbids it.")
        return cls(value)

    @classmethod
    def __get_validators__(cls) -> Iterator[Callable[[Any], Self]]:
        """How pydantic 1 fills a field of this type."""
        yield cls.validate

    def __repr__(self) -> str:
        return f"Parameter {self.key or self.description or 'without a key'} = {self.value}"


def is_real(v: Any) -> bool:
    return isinstance(v, Real)


def parameter_class(
    constraint_func: _Constraint = is_real, desc: str | None = None, full_desc: str | None = None
) -> type[ConcreteParameter]:
    """The type of a field that holds one number, for which `constraint_func` is true."""
    return _field_type(float, constraint_func, desc, full_desc)


def parameter_array_class(
    constraint_func: _Constraint = is_real, desc: str | None = None, full_desc: str | None = None
) -> type[ConcreteParameter]:
    """The type of a field that holds an array, for each of whose items `constraint_func` is true."""
    return _field_type(np.array, constraint_func, desc, full_desc)


def _field_type(
    convert: Callable[[Any], Any], allowed: _Constraint, brief: str | None, full: str | None
) -> type[ConcreteParameter]:
    class Field(ConcreteParameter):
        type_validator = staticmethod(convert)
        constraint = staticmethod(allowed)
        description, full_description = brief, full

    return Field


def label_parameters(pstruct: Any, pdict: Mapping[str, Any]) -> None:
    """Give each parameter in `pstruct`, which was made from `pdict`, its dotted path as its key."""
    for key, field in _fields(pstruct, pdict):
        if isinstance(field, Parameter):
            field.set_key(key)


def _fields(struct: Any, given: Mapping[str, Any], path: str = "") -> Iterator[tuple[str, Any]]:
    """What each entry of `given` became, at any depth, with its dotted key."""
    for name, value in given.items():
        field = struct[name] if isinstance(struct, Mapping) else getattr(struct, name)
        yield f"{path}{name}", field
        if isinstance(field, Mapping | ParamStruct) and isinstance(value, Mapping):
            yield from _fields(field, value, f"{path}{name}.")


class ModelBuilder:
    """Makes `params`, a `param_class`, from nested values. Its parameters can then be used in a model's rates."""

    model: CompartmentalModel

    def __init__(self, params: Mapping[str, Any], param_class: type) -> None:
        self.params = param_class(**params)
        self._given, self._values = params, flatten(params)
        label_parameters(self.params, params)

    def set_model(self, model: CompartmentalModel) -> None:
        self.model, model.builder = model, self

    def find_key_from_obj(self, obj: Parameter | ParamStruct) -> str:
        if not isinstance(obj, Parameter | ParamStruct):
            raise TypeError(f"only a parameter or a ParamStruct has a key, not {obj!r}. Equal numbers look alike.")
        for key, field in _fields(self.params, self._given):
            if field is obj:
                return key
        raise DeclarationError(f"{obj!r} is not among this builder's params.")

    def find_obj_from_key(self, key: str) -> Any:
        self._check_key(key)
        return dict(_fields(self.params, self._given))[key]

    def get_param(self, key: str | Parameter | ParamStruct, create: bool = False) -> Parameter:
        """The parameter for a dotted key or a part of `params`. With `create`, the key may be a new one."""
        if not isinstance(key, str):
            key = key.key if isinstance(key, Parameter) else self.find_key_from_obj(key)
        if not create:
            self._check_key(key)
        return Parameter(key)

    def get_mapped_func(
        self, func: Callable[..., Any], param_obj: ParamStruct, kwargs: Mapping[str, Any] | None = None
    ) -> Function:
        """`func` of `kwargs`, and of the fields of `param_obj` that have the names of its other arguments."""
        path, given = self.find_key_from_obj(param_obj), dict(kwargs or {})
        wanted = [name for name in inspect.getfullargspec(func).args if name not in given]
        if missing := [name for name in wanted if not hasattr(param_obj, name)]:
            raise DeclarationError(f"the function takes '{missing[0]}', which is neither in '{path}' nor in kwargs.")
        return Function(func, [], {name: Parameter(f"{path}.{name}") for name in wanted} | given)

    def get_input_parameters(self) -> set[str]:
        return self.model.get_input_parameters()

    def get_default_parameters(self) -> dict[str, Any]:
        """The values in `params` of the parameters that the model uses."""
        fields = dict(_fields(self.params, self._given))
        values = select(sorted(self.get_input_parameters()), self._values)
        return {key: getattr(fields[key], "value", value) for key, value in values.items()}

    def get_param_validators(self) -> dict[str, Callable[[Any], Any]]:
        """For each parameter that the model uses, what turns a value into its type."""
        used = self.get_input_parameters()
        fields = {key: field for key, field in _fields(self.params, self._given) if key in used}
        return {key: field.type_validator for key, field in fields.items() if isinstance(field, ConcreteParameter)}

    def get_jax_runner(self, jit: bool = True, solver: str | None = None) -> Callable[..., dict[str, Any]]:
        """A runner's `function`, for which parameters that are left out keep the builder's values."""
        runner = self.model.get_runner(None, jit=jit, solver=solver)
        runner.default_parameters = flatten(runner.default_parameters, self._given)
        return jax.jit(runner.function) if jit else runner.function

    def _check_key(self, key: str) -> None:
        select([key], self._values)
