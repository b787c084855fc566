"""Property-testing tools."""
