"""`python -m ratelab`. The command lies above this package, so it is found by its name."""

from pkgutil import resolve_name

if __name__ == "__main__":
    resolve_name("ratelab.cli.main:main")()
