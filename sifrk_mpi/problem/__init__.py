"""From the ways of typing a problem to its one normal form, `Equations`."""
