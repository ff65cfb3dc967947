"""Monte Carlo Bayesian reinforcement learning, with priors written in NumPyro."""

import sys as _sys
import typing as _typing

if _typing.TYPE_CHECKING:
    from mcbrl_ppl._public import *  # noqa: F403
else:

    def _load() -> dict[str, object]:
        import mcbrl_ppl._public as public

        globals().update({name: getattr(public, name) for name in ["__all__", *public.__all__]})
        return globals()

    def __getattr__(name: str) -> object:
        if (name == "__all__" or not name.startswith("_")) and name in _load():
            return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(_load())

    # The command has to take charge of Ctrl-C before any slow import, so its names load on use.
    if not "".join(getattr(_sys, "argv", [])[:1]).removesuffix(".exe").endswith(("mcbrl", "-m")):
        _load()
