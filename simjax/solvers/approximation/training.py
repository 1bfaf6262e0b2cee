"""The default solver's search among many variables, such as a network's weights."""

from dataclasses import dataclass
from typing import Any

from simjax.program.problem import Problem
from simjax.program.solution import Search
from simjax.records import Array
from simjax.solvers.approximation.sa import SA
from simjax.solvers.solver import Solver


@dataclass(frozen=True)
class Training(Solver):
    estimator: Any
    batch: int | None
    mesh: Any = None

    def search(self, problem: Problem, key: Array, budget: int | None) -> Search:
        return SA(batch=self.batch, estimator=self.estimator, mesh=self.mesh).search(problem, key, budget)
