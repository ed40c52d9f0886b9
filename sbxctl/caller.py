"""The documented minimum of a caller's variables that reaches a command."""

_NAMES = ("PATH", "LANG", "LANGUAGE", "TZ", "TERM")


def minimal_env(variables: dict[str, str]) -> dict[str, str]:
    return {
        name: value
        for name, value in variables.items()
        if name in _NAMES or (name.startswith("LC_") and name[3:] in _LOCALE)
    }


# Listed, since people tunnel secrets through ssh in made-up LC_ variables.
_LOCALE = (
    *("ALL", "ADDRESS", "COLLATE", "CTYPE", "IDENTIFICATION", "MEASUREMENT", "MESSAGES"),
    *("MONETARY", "NAME", "NUMERIC", "PAPER", "TELEPHONE", "TIME"),
)
