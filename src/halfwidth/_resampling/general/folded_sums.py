from halfwidth._statistics.base import Statistic


def applied(function: Statistic) -> Statistic:
    return function
