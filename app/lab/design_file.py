"""A user's own code, as a TOML file in the paper's names."""

import tomllib
from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from ripplecast.config import load_text
from ripplecast.protocol.codec.profiles import MAX_BLOCK_SYMBOLS
from ripplecast.protocol.codec.shape import Design
from ripplecast.protocol.errors import UsageError
from ripplecast.protocol.text import printable

_MAX_DEGREE = 1024
_MAX_MEAN_DEGREE = 100  # bounds a trial's memory
_SCALE = 10**9

_Count = Annotated[int, Field(ge=0, le=1 << 21)]
_Weight = Annotated[int, Field(ge=0, le=32)]
_Shares = dict[str, Annotated[float, Field(ge=0, le=1, allow_inf_nan=False)]]


class _DesignFile(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    k: Annotated[int, Field(ge=1)]
    n: _Count
    weight: _Weight
    k_a: _Count = 0
    n_a: _Count = 0
    weight_a: _Weight = 0
    phi: _Shares
    psi: _Shares = {}

    @field_validator("phi", "psi")
    @classmethod
    def _keys_are_degrees(cls, shares: dict[str, float]) -> dict[str, float]:
        degrees = {str(degree) for degree in range(1, _MAX_DEGREE + 1)}
        for key in shares:
            if key not in degrees:
                raise ValueError(f"{key!r} is not a degree from 1 to {_MAX_DEGREE:,}")
        return shares

    @model_validator(mode="after")
    def _sizes_fit(self) -> Self:
        if self.k + self.k_a > MAX_BLOCK_SYMBOLS:
            raise ValueError(f"k + k_a is above {MAX_BLOCK_SYMBOLS:,}, the largest block")
        if not (self.k_a > 0) == (self.n_a > 0) == any(self.psi.values()):
            raise ValueError("annotation needs all of k_a, n_a and psi; give all three or none")
        for suffix, checks, weight in (
            ("", self.n - self.k, self.weight),
            ("_a", self.n_a - self.k_a, self.weight_a),
        ):
            if checks < 0:
                raise ValueError(f"n{suffix} is below k{suffix}")
            if not min(1, checks) <= weight <= checks:
                allowed = f"1 to {min(checks, 32)}" if checks else "0"
                raise ValueError(f"weight{suffix} must be {allowed} for an outer code of {checks:,} checks")
        return self

    @model_validator(mode="after")
    def _degrees_fit(self) -> Self:
        lines = [(int(degree), share) for table in (self.phi, self.psi) for degree, share in table.items()]
        if abs((total := sum(share for _, share in lines)) - 1) > 0.001:
            raise ValueError(f"phi and psi together must sum to 1, not {total:.6g}")
        if (highest := max(lines)[0]) > self.n:
            raise ValueError(f"degree {highest} is above n")
        if sum(degree * share for degree, share in lines) > _MAX_MEAN_DEGREE:
            raise ValueError(f"the mean degree is above {_MAX_MEAN_DEGREE}")
        return self


def _first_problem(error: ValidationError) -> str:
    problem = error.errors()[0]
    place = ".".join(map(str, problem["loc"]))
    message = problem["msg"].removeprefix("Value error, ")
    return printable(f"{place}: {message}" if place else message)


def read_design(path: Path) -> Design:
    name = printable(str(path))
    try:
        text = load_text(path, too_large="it is above 1 MiB, too large for a code")
        given = _DesignFile.model_validate(tomllib.loads(text))
    except OSError as error:
        raise UsageError(f"cannot read {name}: {error.strerror}") from None
    except ValidationError as error:
        raise UsageError(f"{name}: {_first_problem(error)}") from None
    except RecursionError:
        raise UsageError(f"{name}: its values are nested too deeply") from None
    except ValueError as error:
        raise UsageError(f"{name}: {printable(str(error))}") from None
    phi, psi = (
        {int(d): round(share * _SCALE) for d, share in table.items()} for table in (given.phi, given.psi)
    )
    return Design(
        symbols=given.k + given.k_a,
        checks=given.n - given.k,
        weight=given.weight,
        k_a=given.k_a,
        checks_a=given.n_a - given.k_a,
        weight_a=given.weight_a,
        phi=phi,
        psi=psi,
    )


def format_design(design: Design) -> str:
    """The text that `read_design` reads."""
    shape = design.shape(design.symbols)
    names = ("k", "n", "weight", "k_a", "n_a", "weight_a") if shape.k_a else ("k", "n", "weight")
    lines = [f"{name} = {getattr(shape, name)}" for name in names]
    total = sum(design.phi.values()) + sum(design.psi.values())
    # Shares in millionths or billionths are written as they are, so that they read back exactly.
    scale = next((scale for scale in (10**6, _SCALE) if abs(total / scale - 1) <= 0.001), total)
    for name, table in (("phi", design.phi), ("psi", design.psi)):
        if table:
            lines += ["", f"[{name}]", *(f"{degree} = {table[degree] / scale}" for degree in sorted(table))]
    return "\n".join(lines) + "\n"
