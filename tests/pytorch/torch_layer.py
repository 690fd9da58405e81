"""`FourierFeatures` against `rule.transform`, finite differences and onnxruntime."""

import copy
import functools
import io
import warnings

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

import srff_dask as srff
from srff_dask.torch import FourierFeatures
from tests.support import ROOT, normal_rows

X = normal_rows(400, 4)
WIDE = normal_rows(300, 200) / np.arange(1, 201) ** 0.5
QUICK = {"effort": "quick"}


def messy(seed):
    """Other units, missing values, a sentinel, a constant, and a column of three values."""
    rows = normal_rows(400, 6, seed) * [1, 1e4, 1, 0, 1, 1] + [0, 1e6, 0, 7, 0, 0]
    rows[::7, 0], rows[::11, 2], rows[:, 4] = np.nan, -9999, np.arange(400) % 3
    return rows


def target(rows):
    return np.sin(2 * np.nan_to_num(rows[:, 0])) + rows[:, -1] ** 2 + rows[:, -2]


def later_rows():
    """Beyond every knot, with a value that no lookup has and newly missing values."""
    rows = messy(1)
    rows[:5, 5], rows[5:10, 4], rows[10:15, 3] = [-50, 50, np.nan, 1e3, 0], 0.5, 8
    return rows


CASES = {
    "plain": (lambda: srff.make_rule(4, 64, sigma=1.5), X),
    "negative weights": (lambda: srff.make_rule(4, 62, method="ssr"), X),
    "tuned": (lambda: srff.fit_rule(X * 50, 32, standardize=True, **QUICK), X * 50),
    "far from the origin": (lambda: srff.make_rule(4, 64), X + 1e4),
    "structured": (lambda: srff.make_rule(200, 512, sigma=3, method="sr-sorf"), WIDE),
    "compact": (lambda: srff.fit_rule(X, 16, method="pca", **QUICK), X),
    "matern": (lambda: srff.make_rule(4, 256, kernel="matern", nu=0.5), X),
    "laplacian": (lambda: srff.make_rule(4, 256, kernel="laplacian"), X),
    "rational-quadratic": (lambda: srff.make_rule(4, 64, kernel="rational-quadratic"), X),
    "imputing": (lambda: srff.fit_rule(messy(0), 32, missing="mean", effort="none"), messy(1)),
    "prepared": (lambda: srff.fit_rule(messy(0), 32, prepare=True, effort="none"), later_rows()),
    "stated missing values": (
        lambda: srff.fit_rule(messy(0), 32, prepare=True, na_values=[-9999], effort="none"),
        later_rows(),
    ),
    "learned scales": (
        lambda: srff.fit_rule(messy(0), 32, y=target(messy(0)), learn="scales", **QUICK),
        later_rows(),
    ),
    "learned curves": (
        lambda: srff.fit_rule(messy(0), 32, y=target(messy(0)), learn="nodes", **QUICK),
        later_rows(),
    ),
}


@functools.cache
def case(name):
    make, rows = CASES[name]
    with warnings.catch_warnings(action="ignore", category=srff.SrffWarning):
        return make(), rows


pytestmark = pytest.mark.filterwarnings("ignore::srff_dask.SrffWarning")


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 3e-6), (np.float64, 1e-7)])
def test_it_equals_transform(name, dtype, tolerance):
    rule, rows = case(name)
    rows = rows.astype(dtype)
    Z = FourierFeatures(rule)(torch.tensor(rows)).numpy()
    assert Z.dtype == dtype
    np.testing.assert_allclose(Z, rule.transform(rows, np.float64), rtol=0, atol=tolerance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int64])
@pytest.mark.parametrize(
    "options", [{"missing": "mean"}, {"prepare": True}, {"prepare": True, "learn": "nodes"}]
)
def test_stated_missing_values_are_missing(options, dtype):
    rows = np.column_stack([np.full(400, np.nan if "prepare" in options else 1), X * 20])
    rows[::5, 1], rows[1::7, 2], rows[2::9, 2], rows[3::11, 3] = -200, -99.9, -200, -200
    stated = {"na_values": {"b": [-200], "c": [-99.9, -200, "none"]}, "effort": "none"}
    stated |= {"y": target(X), **QUICK} if "learn" in options else {}
    rule = srff.fit_rule(pd.DataFrame(rows, columns=list("abcde")), 32, **options, **stated)
    rows = np.nan_to_num(rows, nan=1).astype(dtype)
    layer, expected = FourierFeatures(rule), rule.transform(rows, np.float64)
    for given in rows, rows[:, "prepare" in options :]:  # `prepare` leaves the empty column out.
        np.testing.assert_allclose(layer(torch.tensor(given)), expected, rtol=0, atol=3e-6)
    np.testing.assert_allclose(layer.float()(torch.tensor(rows)), expected, rtol=0, atol=1e-4)


def test_the_learned_case_has_curves():
    assert case("learned curves")[0].curves is not None


@pytest.mark.parametrize(
    "name",
    ["far from the origin", "compact", "prepared", "stated missing values", "learned curves"],
)
def test_onnxruntime_gives_what_transform_gives(name, tmp_path):
    rule, rows = case(name)
    rows, path = rows.astype(np.float32), tmp_path / "features.onnx"
    layer, example = FourierFeatures(rule).eval(), (torch.tensor(rows[:3]),)
    torch.onnx.export(layer, example, path, dynamic_shapes=[{0: "rows"}], verbose=False)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    (Z,) = session.run(None, {session.get_inputs()[0].name: rows})
    np.testing.assert_allclose(Z, rule.transform(rows, np.float64), rtol=0, atol=3e-6)


@pytest.mark.parametrize("name", ["plain", "compact", "prepared", "learned curves"])
def test_gradients_match_finite_differences(name):
    rule, rows = case(name)
    layer = FourierFeatures(rule, trainable=True)
    # The shift takes the rows off the knots, at which a curve has no derivative.
    inputs = torch.tensor(rows[22:26] + 1e-3 * (rows[22:26] > -9999), requires_grad=True)
    free = torch.isfinite(inputs) & (inputs > -9999)

    def features(values, nodes):
        given = torch.where(free, values, inputs.detach())
        return torch.func.functional_call(layer, {"nodes": nodes}, given)

    assert torch.autograd.gradcheck(features, (inputs, layer.nodes))


def test_only_trainable_nodes_are_parameters_and_training_leaves_the_rule_alone():
    rule, rows = case("plain")
    assert not list(FourierFeatures(rule).parameters())
    layer, before = FourierFeatures(rule, trainable=True), rule.nodes.copy()
    assert [name for name, _ in layer.named_parameters()] == ["nodes"]
    optimizer, losses = torch.optim.Adam(layer.parameters(), 0.05), []
    for _ in range(60):
        optimizer.zero_grad()
        loss = (layer(torch.tensor(rows))[:, 0] - 32**-0.5).square().mean()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 4
    np.testing.assert_array_equal(rule.nodes, before)


@pytest.mark.parametrize("name", ["tuned", "compact", "prepared", "learned curves"])
def test_the_state_dict_holds_all_that_decides_the_features(name):
    rule, rows = case(name)
    layer, saved = FourierFeatures(rule), io.BytesIO()
    blank = copy.deepcopy(layer)
    for buffer in blank.buffers():
        buffer.zero_()
    torch.save(layer.state_dict(), saved)
    blank.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
    assert torch.equal(blank(torch.tensor(rows)), layer(torch.tensor(rows)))


@pytest.mark.parametrize("name", ["compact", "learned curves"])
def test_it_follows_its_device_and_precision(name):
    rule, rows = case(name)
    single = FourierFeatures(rule).float()
    assert not any(buffer.dtype == torch.float64 for buffer in single.buffers())
    rows = rows.astype(np.float32)
    with torch.autocast("cpu"):
        Z = single(torch.tensor(rows))
    np.testing.assert_allclose(Z.numpy(), rule.transform(rows), rtol=0, atol=1e-4)
    elsewhere = single.to("meta")(torch.tensor(rows).to("meta"))
    assert (elsewhere.device.type, elsewhere.shape) == ("meta", Z.shape)


def test_any_leading_shape_and_whole_numbers():
    rule, _ = case("plain")
    whole = torch.arange(24).reshape(2, 3, 4)
    Z = FourierFeatures(rule)(whole)
    expected = rule.transform(whole.reshape(6, 4).numpy()).reshape(2, 3, 64)
    np.testing.assert_allclose(Z.numpy(), expected, atol=1e-5)
    assert FourierFeatures(rule)(whole[0, 0]).shape == (64,)
    assert FourierFeatures(rule)(torch.empty(0, 4)).shape == (0, 64)


def test_vectors_lie_side_by_side_and_a_left_out_column_is_optional():
    vectors = normal_rows(400, 3, 1)
    vectors[::9, 1] = np.nan
    table = pd.DataFrame({"a": X[:, 0], "none": np.nan, "v": list(vectors), "b": X[:, 1]})
    rule = srff.fit_rule(table, 32, prepare=True, effort="none")
    rows = np.column_stack([X[:, 0], table["none"], vectors, X[:, 1]])
    for given in rows, np.delete(rows, 1, axis=1):
        Z = FourierFeatures(rule)(torch.tensor(given))
        np.testing.assert_allclose(Z.numpy(), rule.transform(table), atol=1e-12)


@pytest.mark.parametrize("name", ["plain", "prepared", "learned curves"])
def test_a_row_that_transform_refuses_is_all_nan(name):
    rule, rows = case(name)
    rows = rows[20:23].copy()
    rows[1, 0] = np.inf
    with pytest.raises(srff.SrffError):
        rule.transform(rows)
    is_nan = FourierFeatures(rule)(torch.tensor(rows)).isnan()
    assert is_nan[1].all() and not is_nan[[0, 2]].any()


def test_a_corrected_rule_of_an_earlier_release():
    path = ROOT / "tests/released/format_3/corrected_rule.npz"
    rule = srff.load_rule(path)
    rows = normal_rows(20, rule.dim)
    Z = FourierFeatures(rule)(torch.tensor(rows))
    np.testing.assert_allclose(Z.numpy(), rule.transform(rows), atol=1e-9)


@pytest.mark.parametrize(
    ("column", "options"),
    [
        (["north", "south"] * 200, {"prepare": True}),
        (["north", "south"] * 200, {"categorical": "auto"}),
        (pd.date_range("2024-01-01", periods=400), {"prepare": True}),
    ],
)
def test_text_and_dates_are_refused_by_name(column, options):
    rule = srff.fit_rule(pd.DataFrame({"x": X[:, 0], "it": column}), 16, effort="none", **options)
    with pytest.raises(srff.SrffError, match=r"column 'it' as .*FeatureDataset"):
        FourierFeatures(rule)


def test_other_mistakes_are_named():
    layer = FourierFeatures(case("plain")[0])
    with pytest.raises(srff.SrffError, match=r"shape \(2, 5\), but the rule is for 4 columns"):
        layer(torch.zeros(2, 5))
    with pytest.raises(srff.SrffError, match="takes a tensor; got a ndarray"):
        layer(X)
    with pytest.raises(srff.SrffError, match="load_rule"):
        FourierFeatures("rule.npz")


def test_a_stated_missing_value_with_a_long_spelling_is_missing():
    rows = X.copy()
    rows[::5, 1] = 1e-30
    rows[:, 1] += 3 * (rows[:, 1] != 1e-30)
    rule = srff.fit_rule(rows, 32, missing="mean", na_values=[1e-30], effort="none")
    found = FourierFeatures(rule)(torch.tensor(rows))
    np.testing.assert_allclose(found, rule.transform(rows), rtol=0, atol=3e-6)
