"""The account of every row in the logs."""

import dataclasses

import numpy as np

from ib_jax.logs.rows import AuctionRows, ConversionRows, select

_AUCTION_FATES = "used same_round duplicate beyond_horizon after_end no_user blank"
_CONVERSION_FATES = "used duplicate unknown_user before_first_auction after_end blank"
_MAX_UNUSED = 0.03
# The likely cause of each fate that wastes a row.
_CAUSES = {
    "auctions": {
        "duplicate": "repeat another: files may overlap, or times may be too coarse",
        "beyond_horizon": "come after the last round: see --horizon and --round-length",
        "after_end": "come after the end of observation: see --end",
        "no_user": "have no user, or a placeholder for one, as when tracking is refused",
    },
    "conversions": {
        "duplicate": "repeat another: if files do not overlap, the conversion id may not name one "
        "conversion, or times may be too coarse, and the effect is understated",
        "unknown_user": "are by users with no auction: that is usual in a log of all sales, but "
        "if the logs write ids differently the effect is understated",
        "before_first_auction": "precede their user's first auction, as when the conversion log "
        "starts earlier",
        "after_end": "come after their user's observation ended: see --end and --horizon",
    },
}


@dataclasses.dataclass
class Ledger:
    """What became of the rows so far, and what the reader should be told."""

    auctions: dict[str, int] = dataclasses.field(
        default_factory=lambda: dict.fromkeys(_AUCTION_FATES.split(), 0)
    )
    conversions: dict[str, int] = dataclasses.field(
        default_factory=lambda: dict.fromkeys(_CONVERSION_FATES.split(), 0)
    )
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def drop_auctions(self, rows: AuctionRows, fate: str, which: np.ndarray) -> AuctionRows:
        self.auctions[fate] += int(np.count_nonzero(which))
        return select(rows, ~which)

    def drop_conversions(
        self, rows: ConversionRows, fate: str, which: np.ndarray
    ) -> ConversionRows:
        self.conversions[fate] += int(np.count_nonzero(which))
        return select(rows, ~which)

    def counts(self) -> dict[str, dict[str, int]]:
        """For each log, its rows in all and by fate."""
        logs = {"auctions": self.auctions, "conversions": self.conversions}
        return {name: {"total": sum(fates.values()), **fates} for name, fates in logs.items()}

    def unused(self) -> list[str]:
        """A warning for each log of which more than a few percent was wasted."""
        warnings = []
        for name, counts in self.counts().items():
            rows = max(1, counts["total"] - counts["blank"] - counts.get("not_a_conversion", 0))
            shares = {cause: counts[fate] / rows for fate, cause in _CAUSES[name].items()}
            if (unused := sum(shares.values())) > _MAX_UNUSED:
                causes = sorted(shares, key=shares.__getitem__, reverse=True)
                named = [f"{shares[c]:.0%} {c}." for c in causes if shares[c] > _MAX_UNUSED / 4]
                warnings.append(f"{unused:.0%} of the {name} are not used. {' '.join(named)}")
        return warnings
