"""From the loop's trials to statuses, error bars and warnings, or to a refusal. It changes no fit."""
