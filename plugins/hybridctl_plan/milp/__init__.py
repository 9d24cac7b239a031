"""A problem as a mixed-integer program for a general solver. For the built-in plugins only.

`data` and `groups` take the problem apart by device, `box` bounds its states and inputs,
`formulation` and `rules` pose the program, and `solve` runs a solver on it in rounds. `schedule`
gives a solver's modes their exact inputs.
"""
