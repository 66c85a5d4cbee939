"""Linear algebra, Newton's method, quantiles and splines. They know nothing of studies."""
