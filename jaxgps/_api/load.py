"""`load`."""

import os

from jaxgps._io.state import State
from jaxgps._results import saved_copy
from jaxgps._results.fit import Fit
from jaxgps._results.several_fits import as_fit


def load(path: str | os.PathLike[str]) -> Fit:
    """Open what `Fit.save` wrote. Nothing in the file is run, not even its formulas.

    Returns:
        A result with the fit's summary, predictions, contrasts, slopes, tests and curve plots. What
        needs the rows, such as diagnostics, raises an error that says so.

    Raises:
        InputError: The file cannot be read, is damaged, or was saved by a newer jaxgps.

    Examples:
        >>> fit = jaxgps.fit(nhefs, "gain ~ cr(change, 3)", "change ~ age", method="weighted")
        >>> jaxgps.load(fit.save("gain.jaxgps")).params.equals(fit.params)
        True
    """
    return as_fit(saved_copy.read(path))


def from_pickle_of_loaded(state: State) -> Fit:
    """As 0.2.0 pickled a result that it had loaded."""
    return as_fit(saved_copy.from_saved_state(state))
