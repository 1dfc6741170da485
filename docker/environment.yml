# The official build of DOLFINx, from conda-forge. scripts/setup and the containers install the
# conda packages of this file. To do that by hand, and to add eit-oed itself:
#     conda env create -f docker/environment.yml && conda activate eit-oed
#     pip install --no-deps .
# A test holds this file to pyproject.toml.
name: eit-oed
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11.0
  - petsc=3.25.4=real*
  - mpich=5.0.1
  - mpi4py=4.1.2
  - python-gmsh=4.15.2
  - numpy=2.5.4
  - scipy=1.18.1
  # The solver would pick BLIS with generic kernels, which makes a design twice as slow.
  - libblas=*=*openblas
  - c-compiler
  - pip
  # conda-forge lacks python-gdcm, and its pynrrd needs a NumPy below 2.
  - pip:
      - defusedxml>=0.7.1
      - filelock>=4
      - jinja2>=3.1
      - lazy-loader>=0.4
      - matplotlib>=3.9
      - meshio>=5.3.5
      - mne>=1.10
      - nibabel>=5.3
      - openpyxl>=3.1.5
      - packaging>=24
      - plotly>=6
      - pydantic>=2.10
      - pydicom>=3.0.1
      - pynrrd>=1.1.1
      - python-gdcm>=3.0.25
      - rich>=13
      - threadpoolctl>=3.5
      - typer>=0.16
