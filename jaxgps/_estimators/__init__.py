"""The estimators, one file each, in pure JAX."""

from jaxgps._estimators import adjusted, balanced, doubly_robust, naive, stratified, weighted

METHODS = {
    "naive": naive.METHOD,
    "weighted": weighted.METHOD,
    "stratified": stratified.METHOD,
    "balanced": balanced.METHOD,
    "adjusted": adjusted.METHOD,
    "doubly_robust": doubly_robust.METHOD,
}
