"""`python -m numpyro_partitions` is the command `numpyro-partitions`."""

from numpyro_partitions._src.main import main

if __name__ == "__main__":
    main()
