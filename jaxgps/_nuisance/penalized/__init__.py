"""The penalized regression that the exposure model and the outcome surface share.

It is a generalized additive model in mixed-model form (Wood 2017, Generalized Additive Models).
`features`, `dose` and `mars` offer terms, `design` makes them columns, `pirls` fits their
coefficients, and `reml` chooses their penalties. `screening` thins a large sample's terms. They
depend on the data, so they are chosen and evaluated in NumPy. A pass over their columns may run on
a device. Arrays are columns × rows.

A tuning constant of the flexible method is a judgement unless its comment gives a source or a
measurement. Measurements are from benchmarks/ablation.py, as docs/evidence/curves.md reports them.
"""
