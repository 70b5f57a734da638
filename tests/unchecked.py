"""A solver that does not measure its error, for tests of single steps against formulas.

Such tests take long steps on a few cells on purpose, and would rightly be warned.
"""

import sifrk_mpi


class Solver(sifrk_mpi.Solver):
    def __init__(self, *args, **options):
        super().__init__(*args, **{"accuracy": {"check": "off"}} | options)
