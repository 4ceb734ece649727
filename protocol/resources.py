"""The resources that a job asks for, as both a machine and a Slurm allocation see them."""

from typing import Protocol


class Demand(Protocol):
    """The resources that a job asks for."""

    @property
    def num_cpus(self) -> int: ...
    @property
    def memory(self) -> int: ...
    @property
    def num_gpus(self) -> int: ...
    @property
    def num_nodes(self) -> int: ...
