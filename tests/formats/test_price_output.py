"""The surface files, read back by another library, and the price plot."""

import meshio
import numpy as np
import pytest
from matplotlib.image import imread

import jdcev_fem as jd
from jdcev_fem.formats.surface_file import write_surface
from jdcev_fem.plots.price import plot_price
from jdcev_fem.plots.style import COLOURS
from jdcev_fem.results.price import ExerciseRegions, Surface

SHAPES = [(7, 4), (7, 1), (1, 4)]


def price_at(S, r):
    return 100 + np.log(S) / 3 - 400 * r


def surface_of(shape):
    S, r = np.geomspace(0.05, 20, shape[0]), np.linspace(-0.02, 0.04, shape[1])
    return Surface(S, r, price_at(S[:, None], r))


@pytest.mark.parametrize("shape", [*SHAPES, (1, 1)])
def test_csv_has_each_point_with_every_digit(shape, tmp_path):
    write_surface(surface_of(shape), tmp_path / "surface.CSV")
    rows = np.genfromtxt(tmp_path / "surface.CSV", delimiter=",", names=True)
    assert rows.size == np.prod(shape)
    np.testing.assert_allclose(rows["price"], price_at(rows["S"], rows["r"]), rtol=1e-15)


@pytest.mark.parametrize(("suffix", "shape"), [*((".vtu", x) for x in SHAPES), (".vtk", (7, 4))])
def test_vtk_has_each_price_at_its_point_and_cells_that_tile_the_grid(suffix, shape, tmp_path):
    write_surface(surface_of(shape), tmp_path / f"surface{suffix}")
    mesh = meshio.read(tmp_path / f"surface{suffix}")
    S, r, _ = mesh.points.T
    np.testing.assert_allclose(mesh.point_data["price"].ravel(), price_at(S, r), rtol=1e-15)
    x, y = S[mesh.cells[0].data], r[mesh.cells[0].data]
    if min(shape) == 1:
        assert np.hypot(np.diff(x), np.diff(y)).sum() == pytest.approx(np.ptp(S) + np.ptp(r))
    else:
        area = np.sum(x * np.roll(y, -1, axis=1) - y * np.roll(x, -1, axis=1)) / 2
        assert area == pytest.approx(np.ptp(S) * np.ptp(r))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_plot_paints_the_regions_where_rights_are_used(shape, tmp_path):
    surface = surface_of(shape)
    converted = np.where(surface.values > np.median(surface.values), 3, 0)
    regions = tuple(ExerciseRegions(t, surface.S, surface.r, converted) for t in (1.0, 2.0))
    result = jd.Result(103.0, "adaptive", surface=surface, regions=regions)
    plot_price(jd.load_case("ubs"), result, tmp_path / "price.png")
    pixels = np.round(255 * imread(tmp_path / "price.png")[..., :3])
    share = np.all(pixels == list(bytes.fromhex(COLOURS[2][1:])), axis=-1).mean()
    assert 0.03 < share < 0.3


@pytest.mark.parametrize("suffix", [".csv", ".vtu", ".vtk"])
def test_files_mark_the_points_that_can_be_trusted(suffix, tmp_path):
    path = tmp_path / f"surface{suffix}"
    write_surface(surface_of((7, 4)), path, ((0.3, 5), (-0.01, np.inf)))
    if suffix == ".csv":
        S, r, _, trusted = np.loadtxt(path, delimiter=",", skiprows=1).T
    else:
        mesh = meshio.read(path)
        (S, r, _), trusted = mesh.points.T, mesh.point_data["trusted"].ravel()
    np.testing.assert_array_equal(trusted, (S > 0.3) & (S < 5) & (r > -0.01))
