"""How to set up each backend of the contract suite.

Each module has RIGS: a name, mapped to its traits and to a context manager that gives a Rig.
SBXD_TEST_BACKENDS, a comma-separated list of names, narrows the suite.
"""

import importlib
import os
import pkgutil


def selected():
    rigs = {}
    for module in pkgutil.iter_modules(__path__):
        rigs |= importlib.import_module(f"{__name__}.{module.name}").RIGS
    names = os.environ.get("SBXD_TEST_BACKENDS")
    return {name: rigs[name] for name in names.split(",")} if names else rigs
