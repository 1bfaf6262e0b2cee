"""Ready problems. Each is a function that returns an `sj.Problem`, written with the public interface only."""

from simjax.problems.assembly_line import assembly_line
from simjax.problems.birth_death import empty_queue, service_rate
from simjax.problems.eckman import eckman_constant, eckman_quadratic
from simjax.problems.newsvendor import newsvendor
from simjax.problems.single_server import queue, regenerative_queue

__all__ = [
    "assembly_line",
    "eckman_constant",
    "eckman_quadratic",
    "empty_queue",
    "newsvendor",
    "queue",
    "regenerative_queue",
    "service_rate",
]
