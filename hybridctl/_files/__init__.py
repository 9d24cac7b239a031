"""Read and write problems, results and the states of loops."""

from hybridctl._files.export import export
from hybridctl._files.problems import example_names, load
from hybridctl._files.results import load_result
from hybridctl._files.saving import save
from hybridctl._files.states import load_online
from hybridctl._strategy.case import Case

__all__ = ["Case", "example_names", "export", "load", "load_online", "load_result", "save"]
