"""The flexible method, behind `y ~ s(t)`. Start at `steps`, beside docs/reference/flexible.md."""
