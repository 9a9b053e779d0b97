"""Between the microseconds since the Unix epoch that records carry, and datetimes. Exact."""

from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def to_datetime(at_us: int) -> datetime:
    return _EPOCH + at_us * _MICROSECOND


def to_us(at: datetime) -> int:
    return (at - _EPOCH) // _MICROSECOND
