"""Measures a run's error against a second solution, and says what it finds. It only observes."""
