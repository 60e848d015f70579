"""A stand-in for the paper's survey, simulated at its posterior means.

The paper gives neither its sample size nor its regressors' distributions: those are invented.
"""

import numpy as np

from .model import Parameters, Survey, simulate

SCHOOL = {
    "constant": 0.9474,
    "income": 0.0110,
    "test": 0.4413,
    "father": 0.0456,
    "mother": 0.0627,
    "siblings": -0.0370,
    "female": -0.0694,
    "minority": 0.3840,
    "growth": -0.0132,
    "age": -0.4150,
    "age2": -0.1887,
    "age3": -0.0333,
    "age4": 0.0311,
    "time": 0.0932,
    "time2": 0.0905,
    "time3": -0.0090,
    "time4": -0.0094,
}
WORK = {
    "income": -0.0275,
    "test": -0.0392,
    "father": -0.0020,
    "mother": -0.0043,
    "siblings": 0.0049,
    "college": -0.0113,
    "female": 0.0621,
    "minority": 0.0826,
    "age": -0.0058,
}
GRADE_EFFECTS = {"grade9": 0.1925, "grade10": 0.1211, "grade11": 0.1187, "grade12": 0.0083}
ERRORS = {"var_school": 0.9450, "var_work": 0.1215, "cov": -0.0099, "cutoff": 0.6684}

# In the order of `Parameters.draw`.
TRUTH = SCHOOL | {f"work_{name}": value for name, value in WORK.items()} | GRADE_EFFECTS | ERRORS


def synthetic_survey(people: int, rng: np.random.Generator) -> Survey:
    # Family background makes income, the test score and the parents' years of school correlate.
    background = np.sqrt(0.4) * rng.standard_normal(people)
    income, test, father, mother = background + np.sqrt(0.6) * rng.standard_normal((4, people))
    columns = {
        "constant": np.ones(people),
        "income": income,
        "test": test,
        "father": np.round(12 + 3 * father),
        "mother": np.round(12 + 2.5 * mother),
        "siblings": rng.poisson(3, people),
        "female": rng.random(people) < 0.5,
        "minority": rng.random(people) < 0.3,
        "college": rng.random(people) < 0.5,
        "growth": rng.normal(0, 5, people),
    }
    for name, values in {
        "age": rng.uniform(-1, 2, people),
        "time": rng.uniform(-2, 3, people),
    }.items():
        columns |= {name: values} | {f"{name}{power}": values**power for power in (2, 3, 4)}
    school, work = (np.column_stack([columns[name] for name in names]) for names in (SCHOOL, WORK))
    survey, _ = simulate(Parameters.from_draw(np.array(list(TRUTH.values()))), school, work, rng)
    return survey
