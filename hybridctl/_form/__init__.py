"""What algorithms read: the automaton, linear terms, rows and the normal form."""
