"""Who the daemon is, and what it runs on."""

import os
import pwd
import sys
import sysconfig
from functools import cache


@cache
def user_name() -> str:
    try:
        return pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return "user"


@cache
def group_name() -> str:
    import grp

    try:
        return grp.getgrgid(os.getegid()).gr_name
    except KeyError:
        return user_name()


@cache
def home() -> str:
    """The real path of the home directory, or a stand-in for an account that has none."""
    path = os.path.realpath(os.path.expanduser("~"))
    usable = os.path.isdir(path) and path != "/" and not path.startswith(("/usr/", "/dev/"))
    return path if usable else f"/home/{user_name()}"


@cache
def interpreter() -> str:
    """This Python outside its virtual environment. It also runs the guest."""
    return os.path.realpath(getattr(sys, "_base_executable", None) or sys.executable)


@cache
def interpreter_paths() -> tuple[str, str]:
    """All that it needs: its program, and the directory with its libraries."""
    if sysconfig.get_config_var("PYTHONFRAMEWORK"):
        return interpreter(), sys.base_prefix  # on macOS that program only starts one in here
    return interpreter(), os.path.dirname(sysconfig.get_path("stdlib"))
