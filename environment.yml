# conda env create -f environment.yml
name: acnet
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.14  # a newer one has no wheels yet for some of the libraries, and pip would compile them
  - coin-or-bonmin  # with ipopt: the programs, which acnet prefers to the copies in its wheels
  - ipopt
  - pip
  - pip:
      - --editable .[dask,simbench]
