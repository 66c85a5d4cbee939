"""`allow=`: the refusals that a user who knows better may go on past. Light enough for `--help`."""

from collections.abc import Collection

from jaxgps._errors import InputError, listing, one_of

CODES, SPLIT_ROWS, LONE_CLUSTERS = REFUSALS = ("codes", "split_rows", "lone_clusters")


def read_allowed(allow: object, known: Collection[str] = REFUSALS) -> tuple[str, ...]:
    """Check one name or several, and give them in a fixed order."""
    names = [] if allow is None else [allow] if isinstance(allow, str) else allow
    if not isinstance(names, list | tuple | set | frozenset):
        raise InputError(f"allow takes {listing(known)}, alone or in a list; got {allow!r}.")
    chosen = {one_of("allow", name, known) for name in names}
    return tuple(name for name in known if name in chosen)
