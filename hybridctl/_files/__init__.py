"""Read and write problems and results."""

from hybridctl._files.problems import Case, example_names, load
from hybridctl._files.results import load_result
from hybridctl._files.saving import save

__all__ = ["Case", "example_names", "load", "load_result", "save"]
