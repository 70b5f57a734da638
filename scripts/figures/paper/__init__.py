"""The experiments of the sIFRK paper, for `reproduce_paper.py`."""
