"""This schema lists the tables and keys of a job file. docs/job-file.md explains each."""

from datetime import date
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    field_validator,
    model_serializer,
    model_validator,
)
from pydantic_core import PydanticCustomError

from wrom.base import limits
from wrom.errors import unknown
from wrom.job.unsupported import lacking

Positive = Annotated[float, Field(gt=0)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Seed = Annotated[int, Field(ge=0)]
Samples = Annotated[int, Field(ge=1, le=limits.SAMPLES)]
Modes = Annotated[int, Field(ge=1, le=limits.MODES)]
Steps = Annotated[int, Field(ge=1, le=limits.TIME_STEPS)]
Scalar = float | str
Place = int | str | list[int | str]
Method = Literal["offline-online", "offline-only", "vanishing-viscosity", "rectified"]
Spaces = Literal["aggregated", "compact"]
_TWO, _THREE = Field(min_length=2, max_length=2), Field(min_length=3, max_length=3)


class Table(BaseModel):
    """Each table of a job is one of these strict models, which refuse unknown keys."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                cause = lacking(cls.__name__, key) or str(unknown("key", key, cls.model_fields))
                context = {"key": key, "cause": cause}
                raise PydanticCustomError("unknown_key", "{cause}", context)
        return table

    def states(self, key: str) -> bool:
        return key in self.model_fields_set


class Piece(Table):
    region: Place
    value: Scalar


class VectorPiece(Table):
    region: Place
    value: str | list[Scalar]


Value = float | str | list[Piece]
Vector = str | list[Value] | list[VectorPiece]


class Parameter(Table):
    range: Annotated[list[float], _TWO] | None = None
    distribution: Literal["beta", "uniform", "log-uniform", "normal", "log-normal"] = "uniform"
    shape: Annotated[list[Positive], _TWO] | None = None
    mean: float | None = None
    std: Positive | None = None


class Law(Table):
    correlations: list[list[Scalar]] = []
    samples: str | None = None


class RandomField(Table):
    mean: Scalar
    variance: Positive
    correlation_length: Positive
    terms: Annotated[int, Field(ge=1, le=limits.PARAMETERS)] = 10
    covariance: Literal["gaussian", "exponential", "matern"] = "gaussian"
    smoothness: Annotated[float, Field(gt=0, le=50)] | None = None
    distribution: Literal["uniform", "normal"] = "uniform"
    cut: Annotated[float, Field(ge=1, le=8)] | None = None


class Series(Table):
    file: str
    column: str | None = None
    time: str | None = None
    between: Literal["linear", "hold"] = "linear"
    period: Positive | None = None
    origin: float | str | None = None
    max_gap: Positive | None = None
    tolerance: Fraction | None = None

    @field_validator("origin", mode="before")
    @classmethod
    def _date_as_text(cls, origin: Any) -> Any:
        return origin.isoformat() if isinstance(origin, date) else origin


class Mesh(Table):
    file: str | None = None
    tags: str | None = None
    box: list[list[float]] | None = None
    cells: list[Annotated[int, Field(ge=1)]] | None = None
    axis: Literal["x", "y"] | None = None
    periodic: list[Literal["x", "y", "z"]] = []

    @property
    def radial(self) -> int:
        """Return the number of the coordinate that is the radius, if there is an `axis`."""
        return int(self.axis == "x")


class Geometry(Table):
    map: list[Scalar]
    region: Place = "all"


class Curve(Table):
    on: Place
    where: str


class Equation(Table):
    capacity: Value = 1.0
    diffusion: Value | list[list[Value]]
    velocity: Vector | None = None
    reaction: Value = 0.0
    source: Value = 0.0

    @property
    def has_tensor(self) -> bool:
        return isinstance(self.diffusion, list) and any(isinstance(k, list) for k in self.diffusion)


class Boundary(Table):
    on: Place
    value: Scalar


class Robin(Boundary):
    coefficient: Scalar


class FromFile(Table):
    file: str


class Flow(Table):
    permeability: Value | list[list[Value]]
    source: Value = 0.0
    pressure: list[Boundary] = []
    inflow: list[Boundary] = []
    tolerance: Fraction | None = None


class Actuator(Table):
    shape: Value
    name: str | None = None
    lower: Scalar | None = None
    upper: Scalar | None = None
    alpha: Scalar | None = None
    nominal: Scalar | None = None


class Control(Table):
    region: Place | None = None
    on: Place | None = None
    kind: Literal["flux", "dirichlet", "initial"] = "flux"
    actuators: Annotated[list[Value | Actuator], Field(max_length=limits.ACTUATORS)] | None = None
    given: Value | FromFile | None = None
    lower: Value | None = None
    upper: Value | None = None
    nominal: Value | None = None
    budget: Scalar | None = None
    shared: bool = False

    @property
    def entries(self) -> list[Actuator]:
        """Return the actuators as tables, though a job may give a shape alone."""
        return [k if isinstance(k, Actuator) else Actuator(shape=k) for k in self.actuators or ()]


class Located(Table):
    region: Place | None = None
    on: Place | None = None
    at: list[float] | None = None


class Observation(Located):
    target: Value | None = None
    weight: Value = 1.0
    time: Literal["all", "final"] | float = "all"
    during: Annotated[list[float], _TWO] | None = None
    file: str | None = None


class Limit(Located):
    lower: Value | None = None
    upper: Value | None = None
    during: Annotated[list[float], _TWO] | None = None
    weight: Value | None = None
    probability: Annotated[float, Field(gt=0, le=1)] | None = None


class Risk(Table):
    cvar: Annotated[float, Field(gt=0, lt=1)]


class Objective(Table):
    target: Value | None = None
    alpha: Scalar | None = None
    sparsity: Scalar | None = None
    rate: Scalar | None = None
    smoothness: Scalar | None = None
    risk: Literal["mean"] | Risk = "mean"
    region: Place = "all"


class Time(Table):
    start: float = 0.0
    end: float | None = None
    steps: Steps | None = None
    instants: list[float] | None = None
    substeps: Steps = 1
    initial: Value | FromFile = 0.0


class Discretization(Table):
    scheme: Literal["paper", "accurate"] | None = None
    degree: Annotated[int, Field(ge=1, le=2)] | None = None


class Accuracy(Table):
    tolerance: Annotated[float, Field(ge=limits.LEAST_TOLERANCE, lt=1)] | None = None
    of: str | list[str] = "cost"
    absolute: dict[str, Positive] = {}
    max_unknowns: Annotated[float, Field(ge=1)] = 3e6
    check: bool = True

    @property
    def asked_by(self) -> str | None:
        """Return the key that asks for a tolerance, if any does."""
        if self.tolerance is None:
            return "accuracy.absolute" if self.absolute else None
        return "accuracy.tolerance"

    @property
    def fineness(self) -> float:
        """Return the relative error to aim at before a solve has told the quantities' sizes."""
        return min(self.tolerance or 0.01, 0.002 if self.absolute else 1.0)


class Stabilization(Table):
    delta: Annotated[float, Field(ge=0)] = 1.0
    online: Method | list[Method] = "offline-online"

    @property
    def methods(self) -> list[Method]:
        return [self.online] if isinstance(self.online, str) else self.online


class Interpolation(Table):
    tolerance: Fraction = 1e-6
    max_terms: Annotated[int, Field(ge=1, le=limits.AFFINE_TERMS)] = 200


class Training(Table):
    rule: str | list[str] = "monte-carlo"
    samples: Samples = 100
    seed: Seed = 0


class ModesPerField(Table):
    state: Modes
    control: Modes
    adjoint: Modes


class Reduction(Table):
    modes: Modes | Annotated[list[Modes], _THREE] | ModesPerField | None = None
    tolerance: Fraction | None = None
    spaces: Spaces | list[Spaces] = "aggregated"
    quadrature: Fraction | None = None


class Test(Table):
    samples: Samples | None = None
    seed: Seed = 0
    file: str | None = None


class Solver(Table):
    method: Literal["auto", "krylov", "direct"] = "auto"
    tolerance: Fraction = 1e-12
    blocks: Literal["auto", "lu", "mumps", "superlu_dist", "iterative", "schwarz"] = "auto"
    max_iterations: Annotated[int, Field(ge=1, le=1_000_000)] = 500
    warm_start: bool = True
    petsc: dict[str, bool | int | float | str] = {}


class Output(Located):
    field: Literal["state", "control", "adjoint"]
    weight: Value = 1.0
    time: Literal["mean", "final", "max", "min"] | float | list[float] = "mean"
    kind: Literal["mean", "integral", "max", "min", "flux"] = "mean"

    @model_validator(mode="before")
    @classmethod
    def _of_the_state(cls, table: Any) -> Any:
        """Let a table that names its kind leave the field out, which is then the state."""
        return {"field": "state"} | table if isinstance(table, dict) and "kind" in table else table

    @model_serializer(mode="wrap")
    def _without_usual_kind(self, dump: Any) -> Any:
        """Leave the mean unsaid, since a run's folder knows its results by this dump."""
        return {key: each for key, each in dump(self).items() if (key, each) != ("kind", "mean")}


class Tables(Table):
    constants: dict[str, Scalar] = {}
    parameters: dict[str, Parameter] = {}
    law: Law = Law()
    random_fields: dict[str, RandomField] = {}
    series: dict[str, Series] = {}
    definitions: dict[str, Value | Vector] = {}
    mesh: Mesh
    curve: list[Curve] = []
    geometry: list[Geometry] = []
    flow: Flow | None = None
    equation: Equation
    dirichlet: list[Boundary] = []
    neumann: list[Boundary] = []
    robin: list[Robin] = []
    control: Control = Control()
    objective: Objective = Objective()
    observation: list[Observation] = []
    limit: Annotated[list[Limit], Field(max_length=limits.STATE_LIMITS)] = []
    time: Time | None = None
    discretization: Discretization = Discretization()
    accuracy: Accuracy = Accuracy()
    stabilization: Stabilization = Stabilization()
    interpolation: Interpolation = Interpolation()
    training: Training = Training()
    reduction: Reduction = Reduction()
    test: Test = Test()
    solver: Solver = Solver()
    outputs: dict[str, Output] = {}

    def tolerance_of(self, series: Series) -> float:
        """Return the relative error to which a series of fields is compressed."""
        return series.tolerance or min(1e-3, self.accuracy.fineness / 10)
