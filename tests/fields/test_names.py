"""How the parameters of composed fields are named."""

import numpy as np
import pytest

import cofield as cf

T = np.array([[1.0, 0.3], [0.3, 2.0]])


def test_a_bare_name_works_while_it_is_unique_and_a_qualified_one_always():
    field = cf.Separable(cf.Exponential(2.0), T=T) + cf.Nugget(T=T / 4)
    assert list(field.parameters) == ["separable.T", "decay", "nugget.T"]
    assert field.at({"exponential.decay": 3.0}).parameters["decay"] == 3.0
    assert np.array_equal(field.at({"nugget.T": T}).parameters["nugget.T"], T)
    assert field.parameters["separable.decay"] == 2.0
    with pytest.raises(ValueError, match=r"ambiguous.*separable\.T, nugget\.T"):
        field.at(T=T)
    with pytest.raises(ValueError, match="not a parameter"):
        field.at(rho=0.5)


def test_siblings_share_an_axis_and_keep_their_own_names():
    field = cf.LMC([cf.Exponential(1.0, name="slow"), cf.Exponential(5.0)], T=T)
    assert field.parameters["decay"].tolist() == [1.0, 5.0]
    assert field.at(decay=[2, 3]).parameters["slow.decay"] == 2.0
    assert field.at({"slow.decay": 4}).parameters["decay"].tolist() == [4.0, 5.0]
    assert field.parameters["decay"].tolist() == [1.0, 5.0]


def test_a_field_with_a_prior_is_not_a_distribution():
    with pytest.raises(ValueError, match="no value for rho"):
        cf.MCAR(cf.Graph.lattice(3, 3), rho=cf.priors.Uniform(0, 1), Sigma=T).sample()


def test_parts_must_agree_on_the_number_of_components():
    with pytest.raises(ValueError, match="one number of components"):
        cf.Nugget(T=T) + cf.Nugget(T=np.eye(3))
