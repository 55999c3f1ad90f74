"""The paper: both closed forms, the range conditions, and the factorisation that extends them."""
