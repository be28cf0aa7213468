# From the top of a clone: conda env create -f environment.yml
# conda brings DOLFINx, PETSc and MPI. pip adds this package and leaves them alone.
name: jdcev
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - mpi4py
  - c-compiler
  - matplotlib-base
  - numpy>=2
  - openpyxl
  - pydantic>=2.7
  - scipy
  - pip
  - pip:
      - --editable .[test]
