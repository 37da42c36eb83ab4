"""The sandbox, trials, experiments and benchmark. They use the product as its users do."""
