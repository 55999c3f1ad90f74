"""Random scans without markers, in any beam, and what a calibration of one would do to a reconstruction."""

from trials.unmarked.judging import Judgement, judged
from trials.unmarked.kinds import KINDS, case
from trials.unmarked.scan import Case
from trials.unmarked.sweep import sweep_case
