"""Reference methods without finite elements: closed forms, Monte Carlo, an asymptotic expansion,
and finite differences for options."""
