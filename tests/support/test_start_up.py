"""PETSc starts on all ranks at once, so no work of a single rank may be the first to load it."""

import pytest

START = 'import jdcev_fem as jd\ncase = jd.load_case("jpm")\n'

FIRST_CALLS = {
    "curve": "assert jd.curve(case, [1]).u1[0] < 1",
    "a book with fewer rows than ranks": 'assert jd.book(case, [{"id": "a"}]).rows[0].price > 100',
    "calibrate": 'quote = [{"maturity": 1, "spread_bp": 50}]\n'
    "assert jd.calibrate(case, cds=quote, exact=True).fitted",
    "verify": "assert jd.verify(case, meshes=[1, 2], steps=[1, 2])",
}


@pytest.mark.parametrize("name", FIRST_CALLS)
def test_the_first_call_of_a_job_does_not_hang(mpirun, tmp_path, name):
    (tmp_path / "job.py").write_text(START + FIRST_CALLS[name])
    outcome = mpirun(2, tmp_path / "job.py", timeout=90)
    assert outcome.status == 0, outcome.err


def test_nor_does_a_mesh_in_hdf5(mpirun, tmp_path):
    from mpi4py import MPI

    from dolfinx import io, mesh

    square = mesh.create_unit_square(MPI.COMM_SELF, 4, 4, mesh.CellType.quadrilateral)
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "square.xdmf", "w") as file:
        file.write_mesh(square)
    settings = ["--method", "paper", "--steps-per-year", 4, "--mesh", tmp_path / "square.xdmf"]
    assert mpirun(2, "jdcev", "price", "ubs", *settings, "--json", timeout=90).json["price"] > 100
