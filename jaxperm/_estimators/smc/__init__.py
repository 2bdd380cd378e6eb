"""Sequential Monte Carlo over the matchings of one dense matrix.

pooling           the permanent, its standard error and the marginals, from independent filters
marginals         the marginals that the particles of one filter estimate
particle_filter   one filter. Its docstring explains the method
proposal          the order of the rows, their odds and the look-ahead, from the beliefs
free_choices      the columns that each particle has left, and a random one of those
"""
