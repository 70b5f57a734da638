"""Cases drawn at random, and their true solutions by SciPy. Nothing here imports the solver.

A case is drawn in units in which all is of order one, and `tables` gives it in other units. A large
grid is made from a small one that SciPy can solve: by repeating or mirroring it along some axes,
or by setting it into a background that it does not disturb.
"""
