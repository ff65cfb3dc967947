"""Where a problem's worlds came from, which decides what may be claimed about the prior."""

from enum import Enum


class Provenance(Enum):
    """How a problem's worlds were obtained. Each value is the public `origin`."""

    INDEPENDENT = "prior"
    BALANCED = "balanced"
    EXACT = "exact"
    POSTERIOR = "posterior"
    REWEIGHTED = "reweighted"
    GIVEN_DRAWS = "given draws"
    GIVEN_WORLDS = "given worlds"

    @property
    def why_not_independent(self) -> str | None:
        """Why the worlds are not the independent draws that Theorem 1 needs, or else None."""
        return _WHY_NOT_INDEPENDENT[self]

    @property
    def is_of_prior(self) -> bool:
        """Whether each world has exactly the prior's distribution, as the certificate needs."""
        return self in (Provenance.INDEPENDENT, Provenance.BALANCED)

    def is_whole_prior(self, num_worlds: int) -> bool:
        """A list of worlds may stand for a wider prior, but one known world is all there is."""
        return self is Provenance.EXACT or (self is Provenance.GIVEN_WORLDS and num_worlds == 1)

    @property
    def noun(self) -> str:
        """What a summary calls the worlds, as in "1,000 draws of the prior"."""
        return _NOUNS.get(self, self.value)


_WHY_NOT_INDEPENDENT = {
    Provenance.INDEPENDENT: None,
    Provenance.BALANCED: "the worlds are a balanced sample, whose draws are not independent",
    Provenance.EXACT: "the worlds are the whole prior, so nothing was drawn",
    Provenance.POSTERIOR: "the worlds are draws from the posterior by MCMC, which are not "
    "independent",
    Provenance.REWEIGHTED: "the worlds were reweighted, so they are not a sample of the prior",
    Provenance.GIVEN_DRAWS: "the draws were given, so they are not known to be independent draws "
    "of the prior",
    Provenance.GIVEN_WORLDS: "the worlds were given, not drawn from a prior",
}
_NOUNS = {
    Provenance.EXACT: "worlds, the whole prior",
    Provenance.INDEPENDENT: "draws of the prior",
    Provenance.BALANCED: "balanced draws of the prior",
    Provenance.POSTERIOR: "draws of the posterior",
    Provenance.REWEIGHTED: "reweighted draws",
}
