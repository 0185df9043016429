"""The longest simulations, which are run by hand; .ci/run only collects them."""

import os

# The matrices are small, and parallel workers would fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
