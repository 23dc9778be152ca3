"""What the other packages learn of users' own models, and of their subclasses of the built-in ones."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracle import square

import spdekit as sk
from spdekit.latent.definition import definition_of

MESH, LINE = square(4), sk.mesh_1d([0, 1, 2])


class Shrunk(sk.LatentModel):
    def __init__(self, domain):
        super().__init__(domain, [sk.Parameter("sigma"), sk.Parameter("range")])
        self.weight = 1.0

    def precision(self, sigma, range):
        return self.weight * sp.eye_array(self.size) / sigma**2


def diagonal(model):
    prior, h = definition_of(model).standalone({"sigma": 1, "range": 1})
    return prior.values(h)


def ranges(model, values, h, free):
    own = definition_of(model)
    return list(own.ranges(own.support(()), np.array(values), np.array(h), np.array(free)))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_duplicate_is_fitted_with_its_own_precision(duplicate):
    original = Shrunk(3)
    assert_allclose(diagonal(original), 1)
    other = duplicate(original)
    other.weight = 2.0
    assert_allclose(diagonal(other), 2)
    assert_allclose(diagonal(original), 1)


def test_a_subclass_keeps_its_name_and_may_use_any_attribute():
    class Mine(sk.AR1):
        def __init__(self):
            super().__init__(rho=0.5, values=range(4), cyclic=True)
            self.domain = self.declared = self.cyclic = self.field = None

    assert repr(Mine()) == "Mine(size 4, cyclic=True, rho=0.5)"
    assert definition_of(sk.Kronecker(Mine(), sk.IID())).description == "Mine by IID"
    parent = sk.AR1(rho=0.5, values=range(4), cyclic=True)
    assert_array_equal(Mine().precision(sigma=1).toarray(), parent.precision(sigma=1).toarray())


def test_a_users_model_on_a_mesh_has_the_range_that_it_names():
    (found,) = ranges(Shrunk(MESH), [1, 5], [2.0, 0.3], [False, True])
    assert (found.mesh, list(found.nodes), found.range, found.estimated) == (MESH, [1, 5], 0.3, True)
    assert not ranges(Shrunk(6), [1, 5], [2.0, 0.3], [False, True])


def test_each_factor_of_a_product_has_its_own_range():
    model = sk.Kronecker(sk.Matern(MESH, anisotropic=True), Shrunk(LINE))
    h = [0.3, 2.0, 0.0, np.log(4), 7.0]  # range, sigma, an anisotropy of ratio 4, over_range
    space, time = ranges(model, [1, 2 * MESH.n + 5], h, [False, True, True, True, True])
    assert (space.mesh, list(space.nodes), space.range, space.estimated) == (MESH, [1, 5], 0.3, False)
    assert (time.mesh, list(time.nodes), time.range, time.estimated) == (LINE, [0, 2], 7.0, True)
    assert (space.stretch, time.stretch) == pytest.approx((2, 1))
