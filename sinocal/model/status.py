"""A view's status: `ok`, or one word that says why sinocal does not vouch for it."""

OK = "ok"
BLANK = "blank"
OVERLAP = "overlap"
MISSING = "missing"
AMBIGUOUS = "ambiguous"
MISFIT = "misfit"
MOVED = "moved"
EXCLUDED = "excluded"

REASONS = {
    BLANK: "the view holds no usable signal",
    OVERLAP: "shadows overlap, so their centres cannot be told apart",
    MISSING: "too few of the markers were seen",
    AMBIGUOUS: "more than one geometry explains the view",
    MISFIT: "the view does not show what the other views predict",
    MOVED: "a marker that moved during the scan hides the others here",
    EXCLUDED: "--exclude leaves the view out",
}
