"""What names one row of the results."""

from typing import NamedTuple


class Point(NamedTuple):
    """A pair of SNRs in dB."""

    pilot_snr_db: float
    data_snr_db: float


class Cell(NamedTuple):
    """One row of the results. `detector` is empty for NMSE alone."""

    test_channel: str
    estimator: str
    detector: str
    pilot_snr_db: float
    data_snr_db: float

    @property
    def point(self) -> Point:
        return Point(self.pilot_snr_db, self.data_snr_db)
