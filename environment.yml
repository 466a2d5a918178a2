# wrom's stack from conda-forge: DOLFINx, PETSc and SLEPc on Open MPI. Then: pip install .
name: wrom
channels: [conda-forge]
dependencies:
  - python=3.12
  - fenics-dolfinx>=0.10,<0.12
  - openmpi
  - petsc=*=real*
  - slepc4py
  - adios2>=2.11
  - h5py>=3.10
  - jinja2>=3.1
  - matplotlib-base>=3.8
  - meshio>=5.3
  - netcdf4>=1.6
  - numpy>=2.1
  - pydantic>=2.7
  - rich>=13
  - scipy>=1.13
  - tomli-w>=1.0
  - cxx-compiler
  - pip
