"""The only stage that gives a status, an error bar's last word, a warning on the fit, or its refusal."""
