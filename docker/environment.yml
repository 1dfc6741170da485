# Upstream DOLFINx from conda-forge. Then install eit-oed itself without its PyPI dependencies:
#     conda env create -f docker/environment.yml && conda activate eit-oed
#     pip install --no-deps .
name: eit-oed
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - mpich
  - c-compiler
  - python-gmsh>=4.13
  - defusedxml>=0.7.1
  - mne-base>=1.10
  - openpyxl>=3.1.5
  - packaging>=24
  - jinja2>=3.1
  - matplotlib-base>=3.9
  - meshio>=5.3.5
  - mpi4py>=4
  - nibabel>=5.3
  - numpy>=2.2
  - plotly>=6
  - pydantic>=2.10
  - pydicom>=3.0.1
  - pynrrd>=1.1
  - rich>=13
  - scipy>=1.17
  - threadpoolctl>=3.5
  - typer>=0.16
  - pip
  - pip:
      - python-gdcm>=3.0.25
