"""The sizes past which the library refuses, before it allocates.

Attributes
----------
LEVELS
    The levels of one variable, or the cells of a block that is imputed jointly.
CELLS, VARIABLES
    The cells and the variables of a joint table.
VISITS
    The visits of a repeated outcome.
DENSE_CELLS
    The side of a dense covariance or information matrix.
COUNT
    One count or weight.
TERMS, PARAMETERS
    The terms that a formula expands to, and the parameters of a model.
PATTERN_CELL_PAIRS
    The pairs of a pattern, or an imputation, and a cell that are held at once.
JACOBIAN_ENTRIES
    The entries of a matrix of derivatives, or of replicate counts.
IMPUTED_VALUES
    The values in all the completed data sets of a multiple imputation.
UNITS_HANDED_BACK
    The rows of a frame that the library makes.
COMPLETIONS, CHAIN_WORK
    The completed rows of a chain of regressions, and those times its parameters squared.
REPEATS, STARTS
    The resamples, replicates, imputations or sweeps of one call; and a search's random starts.
"""

LEVELS = 1_000
CELLS = 2**24
DENSE_CELLS = 10_000
VARIABLES = 30
VISITS = 100
COUNT = 1e30
TERMS = 65_536
PARAMETERS = 5_000
PATTERN_CELL_PAIRS = 2**27
JACOBIAN_ENTRIES = 2**26
IMPUTED_VALUES = 2**32
UNITS_HANDED_BACK = 50_000_000
COMPLETIONS = 50_000_000
CHAIN_WORK = 2e12
REPEATS = 10_000_000
STARTS = 100_000


# numpy's hypergeometric draws take fewer units than this.
PERMUTED_UNITS = 1e9
