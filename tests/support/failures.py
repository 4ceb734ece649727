"""Jobs whose failures fall into as many groups as there are jobs."""

from itertools import islice, product
from string import ascii_uppercase

from tests.support.specs import job


def failures_of_many_kinds(count):
    frames = "printf '  File \"/srv/app/%0150d.py\", line 1, in step\\n' $(seq 60)"
    kinds = islice(product(ascii_uppercase[6:], "ghjklm"), count)
    return [job(a + b, f"({frames}; echo {a}{b}Error: it broke) >&2; false") for a, b in kinds]
