"""The one loop over hypotheses: propose, fit, score, select."""
