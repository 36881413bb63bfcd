"""`python -m glarp_dask` is the `glarp` command."""

from glarp_dask.cli.main import main

if __name__ == "__main__":
    main()
