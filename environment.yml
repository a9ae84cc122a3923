# conda env create -f environment.yml
name: acnet
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.15  # pandapower needs pandas 2, which has no wheels for a newer one
  - coin-or-bonmin  # with ipopt: the programs, which acnet prefers to the copies in its wheels
  - ipopt
  - pip
  - pip:
      - --editable .[dask,opendss,simbench]
