"""Users' labels that neither JSON nor NumPy holds, as a type's name and plain parts."""

import datetime
import decimal
import fractions
import sys
import uuid
import zoneinfo
from collections.abc import Callable, Hashable
from types import ModuleType

import numpy as np

Parts = tuple[object, ...]


def taken_apart(label: object) -> tuple[str, Parts] | None:
    """The name and the parts that `BUILDERS` makes an equal label from, if it knows the type."""
    pandas = sys.modules.get("pandas")
    if pandas is not None:  # First, since its times are also Python's, but finer.
        if label is pandas.NaT or label is pandas.NA:
            return "pandas.missing", (label is pandas.NaT,)
        match label:
            case pandas.Timestamp():
                return "pandas.Timestamp", (label.asm8, *_zone_of(label))
            case pandas.Timedelta():
                return "pandas.Timedelta", (label.asm8,)
            case pandas.Period():
                return "pandas.Period", (label.ordinal, label.freqstr)
            case pandas.Interval():
                return "pandas.Interval", (label.left, label.right, label.closed)
    match label:
        case datetime.datetime():
            local = label.replace(tzinfo=None).isoformat()
            return "datetime", (local, label.fold, *_zone_of(label))
        case datetime.date():
            return "date", (label.isoformat(),)
        case datetime.time():
            return "time", (label.isoformat(),)
        case datetime.timedelta():
            return "timedelta", (label.days, label.seconds, label.microseconds)
        case decimal.Decimal():
            return "Decimal", (str(label),)
        case fractions.Fraction():
            return "Fraction", (label.numerator, label.denominator)
        case uuid.UUID():
            return "UUID", (label.hex,)
        case bytes():
            return "bytes", (label.hex(),)
    return None


def _zone_of(moment: datetime.datetime) -> tuple[float | None, str | None]:
    offset = moment.utcoffset()
    return None if offset is None else offset.total_seconds(), getattr(moment.tzinfo, "key", None)


def _zone(offset: float, name: str | None) -> datetime.tzinfo:
    """By name where possible: in the hour that clocks repeat, only times of one zone are equal."""
    if name is not None:
        try:
            return zoneinfo.ZoneInfo(name)
        except zoneinfo.ZoneInfoNotFoundError:
            pass
    return datetime.timezone(datetime.timedelta(seconds=offset))


def _datetime(text: str, fold: int, offset: float | None, zone: str | None) -> datetime.datetime:
    tzinfo = None if offset is None else _zone(offset, zone)
    return datetime.datetime.fromisoformat(text).replace(fold=fold, tzinfo=tzinfo)


def _timestamp(moment: np.datetime64, offset: float | None, zone: str | None) -> Hashable:
    naive = _pandas().Timestamp(moment)
    return naive if offset is None else naive.tz_localize("UTC").tz_convert(_zone(offset, zone))


def _pandas() -> ModuleType:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("this file's labels are pandas objects; install pandas") from error
    return pandas


BUILDERS: dict[str, Callable[..., Hashable]] = {
    "datetime": _datetime,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": datetime.timedelta,
    "Decimal": decimal.Decimal,
    "Fraction": fractions.Fraction,
    "UUID": uuid.UUID,
    "bytes": bytes.fromhex,
    "pandas.missing": lambda is_time: _pandas().NaT if is_time else _pandas().NA,
    "pandas.Timestamp": _timestamp,
    "pandas.Timedelta": lambda span: _pandas().Timedelta(span),
    "pandas.Period": lambda ordinal, freq: _pandas().Period(ordinal=ordinal, freq=freq),
    "pandas.Interval": lambda left, right, closed: _pandas().Interval(left, right, closed),
}
