"""What every method does at the grid's points: N, the flow, and the sums of a history row."""
