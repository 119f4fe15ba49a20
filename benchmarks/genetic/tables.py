"""Evaluations to the optimum, beside those in Tables 3.2 to 3.6 of Zeigler and Moon (1997).

The methods' own `search` runs on one worker, against the stand-in in `counting.py`. Every child
counts, and a search that does not reach the optimum counts at its limit. The report tuned its
settings for each problem and does not give them. These were chosen on other random numbers than
those of the seeds here, which run from 0. All rows take about ten minutes.
"""

import argparse
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.genetic.counting import count
from benchmarks.genetic.problems import F1, F3, F5, RASTRIGIN, ROYAL_ROAD, Case, mesh, trap
from calibrant.methods import Method, find_method

AGA = find_method("async-genetic")
DAGA = partial(find_method("distributed-genetic"), replacement="both-parents")
NEARER = find_method("distributed-genetic")


class Row(NamedTuple):
    table: str
    case: Case
    kind: type[Method]
    population: int
    mutation: float
    gray: bool
    repeats: int
    limit: int
    published: str

    @property
    def method(self):
        return self.kind(
            population=self.population, mutation=self.mutation, gray=self.gray, bits=self.case.bits
        )


ROWS = [
    Row("3.2", F1, AGA, 6, 0.5, True, 30, 20_000, "1,020 ± 496"),
    Row("3.2", F1, DAGA, 6, 0.5, True, 30, 20_000, "2,766 ± 2,000"),
    Row("3.2", F3, AGA, 20, 3, False, 30, 20_000, "1,448 ± 1,608"),
    Row("3.2", F3, DAGA, 20, 1, False, 30, 20_000, "3,250 ± 1,465"),
    Row("3.2", F5, AGA, 10, 3, True, 30, 20_000, "1,607 ± 1,549"),
    Row("3.2", F5, DAGA, 6, 2, True, 30, 20_000, "1,484 ± 793"),
    Row("3.3", RASTRIGIN, AGA, 400, 2, True, 4, 400_000, "390,356; 5 of 30 solved"),
    Row("3.3", RASTRIGIN, DAGA, 400, 0, True, 4, 400_000, "338,336; 24 of 30 solved"),
    Row("3.3", RASTRIGIN, NEARER, 400, 1, True, 4, 400_000, ""),
    Row("3.4", trap(50), AGA, 1000, 0, False, 10, 400_000, "51,053 ± 6,582"),
    Row("3.4", trap(50), DAGA, 150, 0, False, 10, 400_000, "45,372 ± 6,439"),
    Row("3.4", trap(100), AGA, 2500, 0, False, 5, 400_000, "124,600 ± 14,161"),
    Row("3.4", trap(100), DAGA, 250, 0, False, 10, 400_000, "101,806 ± 8,770"),
    Row("3.4", trap(150), AGA, 4000, 0, False, 3, 400_000, "240,429 ± 35,028"),
    Row("3.4", trap(150), DAGA, 300, 0, False, 5, 400_000, "166,411 ± 16,186"),
    Row("3.4", trap(200), AGA, 5000, 0, False, 3, 400_000, "408,822 ± 60,233"),
    Row("3.4", trap(200), DAGA, 300, 0, False, 5, 400_000, "252,443 ± 30,496"),
    Row("3.5", ROYAL_ROAD, AGA, 2000, 1, False, 2, 400_000, "6,453,834 ± 4,479,478; 21 solved"),
    Row("3.5", ROYAL_ROAD, DAGA, 600, 2, False, 5, 400_000, "107,718 ± 47,122; 50 solved"),
    Row("3.6", mesh(4), AGA, 10, 2, False, 50, 20_000, "1,111 ± 38; 50 solved"),
    Row("3.6", mesh(4), DAGA, 6, 0.5, False, 50, 20_000, "354 ± 231; 50 solved"),
    Row("3.6", mesh(8), AGA, 300, 2, False, 20, 100_000, "9,344 ± 1,832; 50 solved"),
    Row("3.6", mesh(8), DAGA, 20, 1, False, 20, 100_000, "10,407 ± 7,360; 50 solved"),
    Row("3.6", mesh(16), AGA, 500, 1, False, 2, 1_000_000, "2,018,566 ± 3,395,681; 43 solved"),
    Row("3.6", mesh(16), DAGA, 300, 1, False, 2, 1_000_000, "501,824 ± 254,129; 50 solved"),
]
COLUMNS = [
    *("table", "problem", "method", "replacement", "population", "mutation", "code", "limit"),
    *("solved", "mean ± s.d.", "published"),
]


def measured(row, repeats):
    """The cells of one row."""
    method, counts, solved = row.method, [], 0
    for seed in range(repeats):
        counter = count(method, row.case, seed, row.limit)
        counts.append(counter.evaluations)
        solved += counter.solved
    spread = f" ± {np.std(counts, ddof=1):,.0f}" if repeats > 1 else ""
    code = "bits" if row.case.bits == 1 else "Gray" if row.gray else "binary"
    return [
        *(row.table, row.case.name, method.title(), method.replacement),
        *(row.population, row.mutation, code, f"{row.limit:,}"),
        *(f"{solved}/{repeats}", f"{np.mean(counts):,.0f}{spread}", row.published),
    ]


def show(cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main():
    tables = sorted({row.table for row in ROWS})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--repeats", type=int, help="default: fewer on the costlier problems")
    options = parser.parse_args()
    show(COLUMNS)
    show(["---"] * len(COLUMNS))
    for row in ROWS:
        if row.table in options.tables:
            show(measured(row, options.repeats or row.repeats))


if __name__ == "__main__":
    main()
