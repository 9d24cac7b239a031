"""Tell the strategies when their compiled code will be used many times."""

import threading

eager_compilation = threading.Event()
eager_compilation.__doc__ = """Set once the process runs a loop, a study or a repeatable solve.

Until then, a strategy may put off compiling, so as to give a first answer sooner.
"""
