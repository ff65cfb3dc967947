"""Monte Carlo Bayesian reinforcement learning, with priors written in NumPyro."""

# The names load on first use, so that the command can take charge of Ctrl-C before slow imports.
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
