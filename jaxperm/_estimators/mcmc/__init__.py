"""Markov chain Monte Carlo over the matchings of one matrix, dense or sparse.

chains    many chains, and how long they run
cycles    one step, which flips cycles and paths. Its docstring explains the method
choices   each row's choices with their odds, from the beliefs, and a random one of those
"""
