"""The account of every row in the logs."""

import dataclasses

import numpy as np

from ib_jax.logs.rows import (
    AuctionRows,
    ConversionRows,
    select,
)

_AUCTION_FATES = "used same_round duplicate beyond_horizon after_end no_user blank"
_CONVERSION_FATES = "used duplicate unknown_user before_first_auction after_end blank"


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
