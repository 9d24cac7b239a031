"""Problems from the variables of a MATLAB, Octave or numpy file."""

from hybridctl._files.workspaces.entries import Names, Reading, read_workspace
from hybridctl._files.workspaces.formats import KINDS, read_arrays

__all__ = ["KINDS", "Names", "Reading", "read_arrays", "read_workspace"]
