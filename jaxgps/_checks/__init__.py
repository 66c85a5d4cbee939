"""Cross-checks of hand-derived influence functions and matrices against autodiff."""
