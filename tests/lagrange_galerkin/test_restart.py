"""A price that is stopped carries on from its checkpoint, and writes its series for ParaView."""

import signal
from pathlib import Path
from xml.etree import ElementTree

import exercise_reference
import numpy as np
import pytest
import reference
from known_claims import KNOWN

import jdcev_fem as jd
from jdcev_fem._support.checkpoints import Checkpoint

JPM, PUT = reference.case("jpm"), KNOWN["American put"]
RUNS = {
    "sub-problems": (JPM, "paper", {"mesh": 8, "steps_per_year": 8}),
    "two levels": (JPM, "paper", {"mesh": 8, "steps_per_year": 8, "scheme": "bdf2"}),
    "obstacles": (PUT.case, "lagrange-galerkin", PUT.arguments),
}

pytestmark = pytest.mark.filterwarnings("ignore::jdcev_fem.AccuracyWarning")


@pytest.fixture
def run(monkeypatch, tmp_path):
    """`run(name, stop_at)` gives the result and the number of steps, or is stopped at that step."""
    is_due_on = Checkpoint.is_due_on

    def call(name, stop_at=None, **changes):
        steps = []

        def counted(checkpoint, comm):
            steps.append(None)
            if len(steps) == stop_at:
                signal.raise_signal(signal.SIGINT)
            return is_due_on(checkpoint, comm)

        monkeypatch.setattr(Checkpoint, "is_due_on", counted)
        case, method, arguments = RUNS[name]
        return jd.price(case, method, **arguments | {"checkpoint": tmp_path} | changes), len(steps)

    return call


@pytest.mark.parametrize("name", RUNS)
def test_a_stopped_run_carries_on(run, name, tmp_path):
    whole, steps = run(name, checkpoint=tmp_path / "other")
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            run(name, stop_at=steps // 3)
    resumed, rest = run(name)
    assert resumed.price == pytest.approx(whole.price, abs=1e-7)
    assert rest <= steps - 2 * (steps // 3)
    assert [region.t for region in resumed.regions] == [region.t for region in whole.regions]


def test_a_damaged_checkpoint_is_not_used(run, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run("sub-problems", stop_at=20)
    part = max(tmp_path.glob("*.checkpoint"), key=lambda path: path.stat().st_size)
    data = bytearray(part.read_bytes())
    data[len(data) // 2] ^= 1
    part.write_bytes(data)
    with pytest.warns(UserWarning, match="damaged"):
        resumed, steps = run("sub-problems")
    assert steps == 40
    assert resumed.price == pytest.approx(run("sub-problems", checkpoint=None)[0].price, abs=1e-9)


@pytest.mark.parametrize("change", [{"scheme": "backward-euler"}, {"s_max": 8.0}])
def test_a_checkpoint_from_other_inputs_is_not_used(run, change):
    with pytest.raises(KeyboardInterrupt):
        run("sub-problems", stop_at=20)
    with pytest.warns(UserWarning, match="other inputs"):
        assert run("sub-problems", **change)[1] == 40


@pytest.mark.parametrize(("first", "second"), [(("2", "2"), ("1", "1")), (("1", "1"), ("2", "1"))])
def test_it_carries_on_with_other_ranks(mpirun, tmp_path, first, second):
    script = Path(__file__).with_name("stopped_run.py")
    assert mpirun(int(first[0]), script, tmp_path, first[1], 25).status
    price, steps = mpirun(int(second[0]), script, tmp_path, second[1], 0).json
    assert price == pytest.approx(jd.price(JPM, "paper", **RUNS["two levels"][2]).price, abs=1e-7)
    assert steps == 15


def frames(path):
    """Each time of a series, with the points and the point data that VTK's own reader finds."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

    for entry in ElementTree.parse(path).iter("DataSet"):
        reader = vtkXMLPUnstructuredGridReader()
        reader.SetFileName(str(path.parent / entry.get("file")))
        reader.Update()
        grid, data = reader.GetOutput(), reader.GetOutput().GetPointData()
        names = map(data.GetArrayName, range(data.GetNumberOfArrays()))
        arrays = {name: vtk_to_numpy(data.GetArray(name)).ravel() for name in names}
        yield float(entry.get("timestep")), vtk_to_numpy(grid.GetPoints().GetData()), arrays


def test_the_series_of_a_partitioned_run(mpirun, tmp_path):
    options = "--method=paper", "--mesh=8", "--steps-per-year=8", "--ranks-per-problem=2"
    outcome = mpirun(2, "jdcev", "price", "jpm", *options, "--series", tmp_path / "jpm.pvd")
    assert outcome.status == 0, outcome.err
    (today, x, now), *_, (maturity, _, last) = frames(tmp_path / "jpm.pvd")
    assert (today, maturity) == (0, 5)
    assert last["V"] == pytest.approx(103.25)
    at_spot = np.hypot(x[:, 0] - JPM.stock.s0, x[:, 1] - JPM.rate.r0).argmin()
    assert x[at_spot, :2] == pytest.approx([JPM.stock.s0, JPM.rate.r0])
    assert now["V"][at_spot] == pytest.approx(reference.PRICES["jpm"], abs=0.1)


def test_the_series_has_the_exercise_regions(tmp_path):
    jd.price(exercise_reference.afv(), "lagrange-galerkin", tol=0.05, series=tmp_path / "afv.pvd")
    _, x, data = min(frames(tmp_path / "afv.pvd"), key=lambda frame: abs(frame[0] - 4.2))
    high, low = x[:, 0] > 120, (x[:, 0] > 20) & (x[:, 0] < 100)
    assert data["V"][high] == pytest.approx(x[high, 0])  # The call forces conversion.
    assert data["forced"][high].all()
    assert not data["action"][low].any()
