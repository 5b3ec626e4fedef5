"""Users' options, data and functions: the only place that inspects or traces them."""
