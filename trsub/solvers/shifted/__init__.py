"""Linear systems with the shifted matrix ``B + sigma*M``, for each kind of B."""
