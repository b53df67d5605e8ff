# For macOS and clusters. UNTESTED: the project's own tests have no conda.
#   conda env create -f environment.yml && conda activate fcn-fem && pip install .
name: fcn-fem
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - fenics-dolfinx>=0.9
  - petsc=*=*real*
  - petsc4py
  - mpich
  - c-compiler
  - h5py
  - matplotlib-base
  - meshio
  - openpyxl
  - scipy
  - pip
