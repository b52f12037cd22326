import copy
import functools

import pytest

from tests.helpers import clustered

DIM = 20  # a whole lane and a rest
BASE, QUERIES = clustered(1500, DIM).numpy(), clustered(40, DIM, seed=5).numpy()
EVERY = 10**6


@pytest.fixture(scope="session")
def trained():
    """Gives a new empty index with a codec and a metric, each pair of which is trained once."""
    from ttpc.ann import TTIndex

    @functools.cache
    def train(codec, metric):
        return TTIndex.train(BASE, (6, 16), 3, codec=codec, metric=metric, progress=False)

    return lambda codec="flat", metric="euclidean": copy.deepcopy(train(codec, metric))


@pytest.fixture
def filled(trained):
    def fill(codec="flat", metric="euclidean"):
        index = trained(codec, metric)
        index.add(BASE)
        return index

    return fill
