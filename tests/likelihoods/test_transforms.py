"""Every likelihood under jit, vmap, shard_map and export."""

import jax
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import jel
from tests.helpers import assert_close, compilations, stacked
from tests.likelihoods.catalogue import each_likelihood, moments


@pytest.mark.quick_cases("EL()", "PenalizedEL(c=0.8")
@each_likelihood
def test_jit_does_not_retrace_on_new_values(likelihood):
    traces = []

    @jax.jit
    def statistic(likelihood, g):
        traces.append(1)
        return likelihood(g).statistic

    first = statistic(likelihood, moments(0))
    retuned = jax.tree.map(lambda constant: 1.5 * constant, likelihood)
    with compilations() as compiled:
        second = statistic(retuned, moments(1))
    assert (len(traces), compiled) == (1, [])
    assert first != second


@pytest.mark.quick_cases("EL()", "PenalizedEL(c=0.8")
@each_likelihood
def test_a_sharded_batch_equals_a_loop(likelihood):
    batch = np.stack([moments(0), moments(1), moments(2) + 9, np.full((32, 2), np.nan)])
    expected = stacked(likelihood, batch)
    mesh = jax.sharding.Mesh(jax.devices(), ("data",))
    spec = PartitionSpec("data")
    found = jax.jit(jax.shard_map(jax.vmap(likelihood), mesh=mesh, in_specs=spec, out_specs=spec))(
        batch
    )
    assert list(expected.status[[0, 3]]) == [jel.Status.CONVERGED, jel.Status.INVALID_INPUT]
    for field in ("statistic", "log_ratio", "probabilities", "multiplier", "status"):
        assert_close(getattr(found, field), getattr(expected, field), rtol=1e-8, equal_nan=True)
        assert np.isfinite(getattr(found, field)[:2]).all()
    assert expected.probabilities[0].sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.quick_cases("EL()", "PenalizedEL(c=0.8")
@each_likelihood
def test_the_gradient_in_a_parameter_that_the_devices_share(likelihood):
    batch, mesh = np.stack([moments(0), moments(1)]), jax.sharding.Mesh(jax.devices(), ("data",))

    def each(shift, batch):
        return jax.vmap(lambda g: likelihood(g - shift).statistic)(batch)

    split = PartitionSpec("data")
    sharded = jax.shard_map(each, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split)
    found = jax.jit(jax.grad(lambda shift: sharded(shift, batch).sum()))(0.0)
    sums = [sum(likelihood(g - shift).statistic for g in batch) for shift in (-1e-6, 1e-6)]
    assert found == pytest.approx(float(sums[1] - sums[0]) / 2e-6, rel=1e-5)


@pytest.mark.quick_cases("EL()", "PenalizedEL(c=0.8")
@each_likelihood
def test_lowers_for_cuda_in_float32_at_full_precision(monkeypatch, likelihood):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    batch = jax.ShapeDtypeStruct((16, 33, 2), np.float32)
    function = jax.jit(jax.vmap(jax.value_and_grad(lambda g: likelihood(g).statistic)))
    exported = jax.export.export(function, platforms=["cuda"])(batch)
    assert [value.dtype for value in exported.out_avals] == [np.float32] * 2
    module = exported.mlir_module()
    assert "callback" not in module
    assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)


def test_nested_vmap_and_a_vmap_over_tuning_constants():
    batch, a = np.stack([moments(0), moments(1)]), np.array([0.5, 1.0, 2.0])
    grid = jax.vmap(jax.vmap(lambda a, g: jel.AdjustedEL(a)(g).statistic, (0, None)), (None, 0))
    expected = [[jel.AdjustedEL(value)(g).statistic for value in a] for g in batch]
    assert_close(jax.jit(grid)(a, batch), expected, rtol=1e-10)


def test_integers_and_lists_are_read_as_floats():
    assert jel.EL()([-1, 1, 2]).statistic == jel.EL()(np.array([-1.0, 1, 2])).statistic > 0
