# wrom's conda package: rattler-build build --recipe hpc/conda
context:
  version: "0.3.0"

package:
  name: wrom
  version: ${{ version }}

source:
  path: ../..

build:
  number: 0
  script: python -m pip install --no-deps --no-build-isolation .
  python:
    entry_points: [wrom = wrom_hpc.cli.main:main]

requirements:
  build:
    - ${{ compiler("cxx") }}
    - ${{ stdlib("c") }}
    - cmake >=3.20
    - ninja
  host:
    - python
    - pip
    - packaging >=23
    - scikit-build-core >=1.0
  run:  # The package calls no MPI library itself, so it works with Open MPI and with MPICH.
    - python
    - fenics-dolfinx >=0.10,<0.12
    - petsc * real*
    - mpi4py
    - petsc4py
    - slepc4py
    - adios2 >=2.11
    - h5py >=3.10
    - jinja2 >=3.1
    - matplotlib-base >=3.8
    - meshio >=5.3
    - netcdf4 >=1.6
    - numpy >=2.1
    - pydantic >=2.7
    - rich >=13
    - scipy >=1.13
    - tomli-w >=1.0

tests:
  - script:
      - wrom --version
      - wrom doctor

about:
  summary: Weighted reduced models for advection-dominated optimal control with random inputs
  license: MIT
  license_file: LICENSE
