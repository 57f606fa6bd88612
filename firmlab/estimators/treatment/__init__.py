"""What a subsidy does to R&D: the estimators of Cerulli's (2008) survey."""
