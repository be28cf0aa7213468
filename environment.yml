# The FEniCS project's own build of DOLFINx, with PETSc, MPI and a C compiler.
# The scripts build this list in .conda-env. By hand, from the top of a clone:
#   conda env create -f environment.yml
# pip adds this package and what else pyproject.toml asks for, and leaves these alone.
name: jdcev
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - mpi4py
  - c-compiler
  # With BLIS, which the solver may choose otherwise, the adaptive method takes a third longer.
  - libblas=*=*openblas
  - h5py
  - numpy
  - scipy
  - pip
  - pip:
      - --editable .[test]
