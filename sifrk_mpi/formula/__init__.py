"""The language of formulas: tokens, trees, the parser, calculus and intervals."""
