from simjax.errors import SimulationError, SimulationWarning
