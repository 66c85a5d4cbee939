"""The flexible method, behind `y ~ s(t)`."""
