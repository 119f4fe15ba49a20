"""The attributes of an MPCOTool input, described for its forms. The reader validates them."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from calibrant.study_keys import Keys


class ProgramAttributes(Keys):
    """What is run, and what is written."""

    simulator: str = Field(description="Called with the input files and an output file.")
    evaluator: str | None = Field(None, description="Compares that output with the experiment.")
    cleaner: str | None = Field(None, description="Called after each simulation.")
    norm: Literal["euclidian", "maximum", "p", "taxicab", "rms"] = Field(
        "euclidian", description="How the experiments' objectives are joined."
    )
    p: PositiveFloat | None = Field(
        None, title="Power (p)", description="The power, where the norm is p."
    )
    timeout: NonNegativeFloat | None = Field(None, description="Seconds for each experiment.")
    result_file: str = Field("result", description="Gets the best point.")
    variables_file: str = Field("variables", description="Gets every point.")


class AlgorithmAttributes(Keys):
    """How points are chosen."""

    algorithm: Literal["sweep", "orthogonal", "Monte-Carlo", "genetic"] = Field(
        description="Sweeps need nsweeps for each variable, and genetic needs nbits."
    )
    seed: NonNegativeInt = Field(7007, description="Of the random numbers.")
    threshold: float | None = Field(None, description="Stop once the objective is below this.")


class DesignAttributes(Keys):
    """For all algorithms but the genetic one."""

    nsimulations: PositiveInt | None = Field(
        None, title="Simulations (nsimulations)", description="Monte-Carlo's points an iteration."
    )
    niterations: PositiveInt = Field(
        1, title="Iterations (niterations)", description="How often the ranges are searched."
    )
    nbest: PositiveInt = Field(
        1, title="Best points (nbest)", description="The best points that set the next ranges."
    )
    tolerance: NonNegativeFloat = Field(0, description="How much those ranges are widened.")
    climbing: Literal["coordinates", "random"] | None = Field(
        None, description="The directions in which to climb."
    )
    nsteps: NonNegativeInt = Field(
        0, title="Steps (nsteps)", description="Steps of climbing after each iteration."
    )
    nfinal_steps: NonNegativeInt | None = Field(
        None, title="Final steps (nfinal_steps)", description="Steps of the last climb."
    )
    nestimates: PositiveInt | None = Field(
        None, title="Estimates (nestimates)", description="Random directions for each step."
    )
    relaxation: NonNegativeFloat = Field(1, description="The weight of the latest step, to 2.")


class GeneticAttributes(Keys):
    """For the genetic algorithm."""

    npopulation: PositiveInt = Field(
        title="Population (npopulation)", description="The size of the population."
    )
    ngenerations: PositiveInt = Field(
        title="Generations (ngenerations)", description="The number of generations."
    )
    mutation: NonNegativeFloat = Field(description="The fraction replaced by mutation.")
    reproduction: NonNegativeFloat = Field(description="The fraction replaced by reproduction.")
    adaptation: NonNegativeFloat = Field(description="The fraction replaced by adaptation.")


class VariableAttributes(Keys):
    """One unknown."""

    name: str = Field(description="What `@variableK@` writes.")
    minimum: float = Field(description="The lower end of its range.")
    maximum: float = Field(description="The upper end.")
    precision: NonNegativeInt | None = Field(None, description="Decimals written.")
    nsweeps: PositiveInt | None = Field(
        None, title="Sweeps (nsweeps)", description="Levels in a sweep."
    )
    nbits: PositiveInt | None = Field(None, title="Bits (nbits)", description="Bits in the genome.")
    step: NonNegativeFloat | None = Field(None, description="The first step of a climb.")
    absolute_minimum: float | None = Field(None, description="No iteration goes below this.")
    absolute_maximum: float | None = Field(None, description="No iteration goes above this.")


class ExperimentAttributes(Keys):
    """One set of inputs and data."""

    name: str = Field(description="The data file that the evaluator gets.")
    template1: str | None = Field(None, description="The template of the first input.")
    weight: float = Field(1, description="Multiplies its objective.")


NAMES = [
    name
    for table in (
        ProgramAttributes,
        AlgorithmAttributes,
        DesignAttributes,
        GeneticAttributes,
        VariableAttributes,
        ExperimentAttributes,
    )
    for name in table.model_fields
]
