import os

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests' matrices are small, and parallel workers would fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

SLOW = {"benchmarks", "test_random_use.py", "test_options.py"}


def pytest_itemcollected(item):
    if SLOW & set(item.path.parts[-2:]):
        item.add_marker("slow")
